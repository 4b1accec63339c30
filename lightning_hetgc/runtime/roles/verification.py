"""Checks workers against the master, which has the true state, by repeating some of their calls."""

import contextlib
import os
import random
import threading
from collections.abc import Callable, Iterator

from lightning_hetgc.runtime.errors import OnceOnly, UnsupportedError
from lightning_hetgc.runtime.mirror.diagnosis import describe
from lightning_hetgc.runtime.mirror.state.items import News
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.changes import Path, dotted
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.partition import Ran
from lightning_hetgc.runtime.schedule.copies import Copy, Disagreement
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors import fingerprints
from lightning_hetgc.runtime.tensors.weights import Layout

_SAME_MACHINE = 1000  # how much better than two machines one must agree with itself
_GRADIENT_SLACK = 3  # times the tolerance for losses: rounding can switch a ReLU on one machine and not another
_NAMED = 3

Repeat = Callable[[int, bool], Ran]  # runs a partition, with or without its backward pass


class Verification:
    def __init__(self, cluster: Cluster, layout: Layout, has_hooks: bool) -> None:
        self._cluster, self._layout, self._has_hooks = cluster, layout, has_hooks
        self._unsent: dict[Path, str] = {}
        self._epoch: int | None = None
        self.has_own_hooks = False  # of torch's: the master has registered some that the workers lack
        self._is_under_way = False  # one pass of this step has been checked, so its later ones are too
        self._right_until: int | None = None  # the `global_step` of the last check that passed
        self._warn = OnceOnly()

    def expect(self, news: News, epoch: int) -> bool:
        """Before a step: take note of what has changed for it. Return whether that calls for a check."""
        self._unsent = dict(list({**self._unsent, **news.unsent}.items())[-_NAMED:])
        # Hooks may also change what we cannot see, such as a closure or a file, and mostly do so between epochs.
        may_be_unseen, self._epoch = self._has_hooks and self._epoch not in (None, epoch), epoch
        self.has_own_hooks |= news.hooked
        with self._cluster.lock:
            verifier = self._cluster.coordinator.verifier
            if may_be_unseen or news.hooked or news.emptied_a_cache:
                verifier.doubt()
            return verifier.changed(news.paths, news.made_by_each)

    def audited(self, may_be_kept: bool) -> tuple[int, ...]:
        """The ranks that are to report their gradients in the step that begins."""
        self._is_under_way = False
        with self._cluster.lock:
            if may_be_kept:
                self._cluster.coordinator.verifier.doubt()
            return self._cluster.coordinator.verifier.begin_step()

    def check(self, decoded: Decoded, context: Context, repeat: Repeat) -> None:
        """Raise if a worker's loss or gradient is not the master's."""
        losses = {
            rank: {j: loss for each in reports for j, loss in each.losses.items()}
            for rank, reports in decoded.reports.items()
        }
        with self._cluster.lock:
            if self._is_under_way:
                self._cluster.coordinator.verifier.doubt()
            chosen = self._cluster.coordinator.verifier.choose(losses, context.audited)
        self._is_under_way |= bool(chosen)
        for partition, ranks in chosen.items():
            copies = {
                rank: Copy(rank, each.losses[partition], each.batches.get(partition), each.gradients.get(partition))
                for rank, reports in decoded.reports.items()
                for each in reports
                if partition in each.losses
            }
            try:
                self._compare(context, partition, copies.get(0), [copies[rank] for rank in ranks], repeat)
            except UnsupportedError:
                raise
            except Exception as error:
                self._warn(
                    f"Rank 0 could not repeat a partition, so the workers go unverified:\n{describe(error)}", "error"
                )
                return
        if chosen:
            self._right_until = context.global_step

    def _compare(self, context: Context, partition: int, own: Copy | None, theirs: list[Copy], repeat: Repeat) -> None:
        copies, has_gradients = self._cluster.coordinator.copies, any(each.gradient for each in theirs)
        if own is None or (has_gradients and not own.gradient):
            own = _as_copy(repeat(partition, has_gradients), has_gradients)
        if not (wrong := [each for each in theirs if self._difference(own, each) is not None]):
            return
        again = repeat(partition, has_gradients)
        if self._difference(own, _as_copy(again, has_gradients), _SAME_MACHINE) is not None:
            self._explain_own_difference(context, partition, repeat, has_gradients)
        elif alike := [each for each in wrong if not again.drew or not copies.models(0, each.rank)]:
            raise self._refusal(Disagreement(context, partition, (own, alike[0])))
        else:
            self._warn(
                f"Rank {wrong[0].rank} cannot be verified. `training_step` draws random numbers on the device, and"
                f" {copies.models(0, wrong[0].rank)} may draw other ones from the same seed.",
                "hardware",
            )

    def _difference(self, own: Copy, other: Copy, strictness: float = 1.0) -> str | None:
        """None if they agree, and otherwise the parameter whose gradients do not, if the losses do."""
        copies = self._cluster.coordinator.copies
        if not copies.agree(own.loss, other.loss, strictness):
            return ""
        if not own.gradient or not other.gradient:
            return None
        position = fingerprints.first_difference(own.gradient, other.gradient, _GRADIENT_SLACK * copies.tolerance)
        return None if position is None else self._layout.parameters[position].name

    def _explain_own_difference(self, context: Context, partition: int, repeat: Repeat, has_gradients: bool) -> None:
        """Numbers from the operating system are random draws like any other. Any other cause is state that we miss."""
        with _fixed_entropy():
            first, second = (_as_copy(repeat(partition, has_gradients), has_gradients) for _ in range(2))
        if self._difference(first, second, _SAME_MACHINE) is not None:
            raise UnsupportedError(
                "`training_step` gives another result each time that it runs on the same samples, as it did in epoch"
                f" {context.epoch}, batch {context.batch_idx}. It depends on something that HetGCStrategy can neither"
                " undo nor seed, such as a counter in a closure, an iterator or the time. Keep a counter or a"
                f" generator in an attribute of the module.{self._known_right}"
            )
        self._cluster.coordinator.copies.is_repeatable = False
        self._warn(
            "`training_step` gives another loss each time, since it draws random numbers that no seed decides. The run"
            " cannot be repeated, and workers cannot be verified. Keep the generator in an attribute of the model, the"
            " dataset or the collate function."
        )

    @property
    def _known_right(self) -> str:
        return "" if self._right_until is None else f" The run is known to be right up to step {self._right_until}."

    def _refusal(self, disagreement: Disagreement) -> UnsupportedError:
        unsent = "".join(f" `{dotted(path)}` was not sent: {reason}." for path, reason in self._unsent.items())
        name = self._difference(*disagreement.copies)
        gradients = f" Their gradients of `{name}` differ." if name else ""
        return UnsupportedError(
            f"{disagreement.about_data}Rank {disagreement.copies[1].rank} does not compute what rank 0 does. The copies"
            f" of partition {disagreement.partition} disagree {disagreement.facts}{gradients} That step was not"
            f" applied.{self._known_right}{unsent} Look for something that `training_step` or the dataset reads and"
            " that differs between the ranks: a private random generator, or what rank 0 alone has changed outside the"
            " module, the data and the callbacks, such as a closure or a file. Register torch's forward and tensor"
            " hooks in `on_train_start` or `on_train_epoch_start`, which run on every rank."
        )


def _as_copy(ran: Ran, has_gradients: bool) -> Copy:
    return Copy(0, ran.loss, ran.batch_digest, fingerprints.of(ran.gradients) if has_gradients else None)


@contextlib.contextmanager
def _fixed_entropy() -> Iterator[None]:
    """For this thread only, in calls whose results are thrown away."""
    thread, usual = threading.current_thread(), os.urandom

    def urandom(size: int) -> bytes:
        return random.Random(size).randbytes(size) if threading.current_thread() is thread else usual(size)

    with replaced(os, urandom=urandom), replaced(random, _urandom=urandom):
        yield
