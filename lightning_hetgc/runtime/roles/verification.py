"""Checks workers against the master, which has the true state, by repeating the forward pass of their partitions."""

from collections.abc import Callable, Iterable

from lightning_hetgc.runtime.errors import OnceOnly, UnsupportedError
from lightning_hetgc.runtime.mirror.diagnosis import describe
from lightning_hetgc.runtime.mirror.state.items import News
from lightning_hetgc.runtime.protocol.changes import Path, dotted
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.partition import Ran
from lightning_hetgc.runtime.schedule.copies import Copy, Disagreement
from lightning_hetgc.runtime.schedule.rounds import Decoded

_SAME_MACHINE = 1000  # how much better than two machines one must agree with itself
_NAMED = 3


class Verification:
    def __init__(self, cluster: Cluster, has_hooks: bool) -> None:
        self._cluster, self._has_hooks = cluster, has_hooks
        self._unsent: dict[Path, str] = {}
        self._epoch: int | None = None
        self._emptied_a_cache = False
        self._is_under_way = False  # one pass of this step has been checked, so its later ones are too
        self._warn = OnceOnly()

    def expect(self, news: News, epoch: int) -> None:
        """Before a step: take note of what has changed for it."""
        self._unsent = dict(list({**self._unsent, **news.unsent}.items())[-_NAMED:])
        # Hooks may also change what we cannot see, such as a closure or a file, and mostly do so between epochs.
        unseen = ["epoch"] if self._has_hooks and self._epoch not in (None, epoch) else []
        self._epoch = epoch
        if news.hooked:
            self._warn(
                "A hook that runs on rank 0 alone has registered or removed a forward, backward or tensor hook of"
                " torch's. The workers' partitions go on as before, which is wrong if it changes the gradient. Do that"
                " in `on_train_start` or `on_train_epoch_start`, which run on every rank."
            )
        self._emptied_a_cache, self._is_under_way = news.emptied_a_cache, False
        with self._cluster.lock:
            self._cluster.coordinator.verifier.changed([*news.paths, *unseen], news.made_by_each)

    def expect_unsent(self, paths: Iterable[Path]) -> None:
        """The master has changed these, and workers may not have been told."""
        with self._cluster.lock:
            self._cluster.coordinator.verifier.changed(paths, everyone=False)

    def check(self, decoded: Decoded, context: Context, repeat: Callable[[int], Ran], needs_master: bool) -> None:
        """Raise if a worker's loss is not the master's. With `needs_master`, the master runs at least one partition."""
        losses = {
            rank: {j: loss for each in reports for j, loss in each.losses.items()}
            for rank, reports in decoded.reports.items()
        }
        coordinator = self._cluster.coordinator
        with self._cluster.lock:
            if self._is_under_way or ((needs_master or self._emptied_a_cache) and 0 not in decoded.reports):
                coordinator.verifier.doubt()
            chosen = coordinator.verifier.choose(losses, len(decoded.losses))
        self._is_under_way |= bool(chosen)
        for partition, ranks in chosen.items():
            copies = {
                rank: Copy(rank, each.losses[partition], each.batches.get(partition))
                for rank, reports in decoded.reports.items()
                for each in reports
                if partition in each.losses
            }
            try:
                own = copies.get(0) or _as_copy(repeat(partition))
                wrong = [each for rank in ranks if not coordinator.copies.agree((each := copies[rank]).loss, own.loss)]
                again = repeat(partition) if wrong else None
            except UnsupportedError:
                raise
            except Exception as error:
                self._warn(
                    f"Rank 0 could not repeat a partition, so the workers go unverified:\n{describe(error)}", "error"
                )
                return
            if again is None:
                continue
            if not coordinator.copies.agree(own.loss, again.loss, _SAME_MACHINE):
                coordinator.copies.is_repeatable = False
                self._warn(
                    "`training_step` gives another loss each time that it runs on the same samples, so the result"
                    " depends on which worker computed what, and workers cannot be verified. Look for a counter that"
                    " it changes (use `self.global_step`), or a random generator that is not an attribute of the"
                    " model, the dataset or the collate function."
                )
            elif alike := [each for each in wrong if not again.drew or not coordinator.copies.models(0, each.rank)]:
                raise self._refusal(Disagreement(context, partition, (own, alike[0])))
            else:
                self._warn(
                    f"Rank {wrong[0].rank} cannot be verified. `training_step` draws random numbers on the device, and"
                    f" {coordinator.copies.models(0, wrong[0].rank)} may draw other ones from the same seed.",
                    "hardware",
                )

    def _refusal(self, disagreement: Disagreement) -> UnsupportedError:
        unsent = "".join(f" `{dotted(path)}` was not sent: {reason}." for path, reason in self._unsent.items())
        return UnsupportedError(
            f"{disagreement.about_data}Rank {disagreement.copies[1].rank} does not compute what rank 0 does. The copies"
            f" of partition {disagreement.partition} disagree {disagreement.facts} That step was not applied.{unsent}"
            " Look for something that `training_step` or the dataset reads and that differs between the ranks: what"
            " rank 0 alone has changed outside the module, the data and the callbacks (a closure, a file, a forward"
            " hook), the rank itself, a private random generator, or a list or counter that `training_step` keeps."
        )


def _as_copy(ran: Ran) -> Copy:
    return Copy(0, ran.loss, ran.batch_digest)
