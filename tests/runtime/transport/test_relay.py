"""The relay in real processes. All are on loopback, so the tests choose the hosts and the route."""

import os
import signal
import threading

import pytest
import torch
from lightning.pytorch import Callback

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.messages import Report, Submission
from lightning_hetgc.runtime.protocol.relaying import Pull
from lightning_hetgc.runtime.roles.compute import RowRunner
from lightning_hetgc.runtime.schedule.routing import watch
from lightning_hetgc.runtime.transport import links, shared_memory
from lightning_hetgc.runtime.transport.relay import connections, streams
from tests.runtime.world.models import Clip
from tests.strategy.manual.models import Wasserstein
from tests.support import EVERY_WAY, At, Journal, Net, Noisy, assert_same, hetgc, loader, stock, trained

SIX = {"throughputs": [1] * 6, "partitions": 12}


def own_rank():
    return int(os.environ.get("LOCAL_RANK", 0))


def fit_and_compare(scheme, make_model=Net, callbacks=(), strategy=(), **options):
    strategy = {**SIX, "scheme": scheme, "max_restarts": 0, **dict(strategy)}
    trainer = hetgc(devices=6 + strategy.get("dedicated_master", 0), strategy=strategy, callbacks=callbacks, **options)
    model = trained(trainer, make_model(), loader(4))
    assert_same(model, trained(stock(**options), make_model(), loader(24)))


@pytest.mark.parametrize("way", EVERY_WAY)
def test_every_scheme_equals_one_device_and_nothing_large_takes_the_star(relay, way):
    relay()
    fit_and_compare(EVERY_WAY[way]["scheme"], strategy=EVERY_WAY[way])
    assert {entry["kind"] for entry in Journal().read()} == {"Fetch", "Gather"}


@pytest.mark.parametrize(("shape", "per_host", "sources"), [("tree", 1, [0, 1, 1, 2, 2]), ("chain", 2, [0, 2, 3, 4])])
def test_trees_and_hosts_of_several_ranks(relay, shape, per_host, sources):
    relay(shape, per_host)
    fit_and_compare("naive", max_steps=1)
    assert sorted(entry["source"] for entry in Journal().read(kind="Fetch")) == sources
    assert max(entry["sources"] for entry in Journal().read(kind="Gather")) == (2 if shape == "tree" else 1)


@pytest.mark.parametrize("can_attach", [True, False])
def test_the_ranks_of_every_host_share_memory_where_they_can(relay, monkeypatch, can_attach):
    def send(link, message, *buffers):
        if isinstance(message, Pull):
            Journal("pulls").add(rank=own_rank(), kind=message.key[0], shared=message.attached is not None)
        real(link, message, *buffers)

    relay(per_host=2)
    real = links.Link.send
    monkeypatch.setattr(links.Link, "send", send)
    if not can_attach:
        monkeypatch.setattr(shared_memory, "attach", lambda _: None)
    fit_and_compare("naive", Thawing, max_epochs=3)  # whose sum outgrows its memory
    shared = {(entry["rank"], entry["kind"]) for entry in Journal("pulls").read(shared=True)}
    assert shared == ({(3, "weights"), (5, "weights"), (2, "sum"), (4, "sum")} if can_attach else set())


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize(("kind", "rank"), [("weights", 2), ("sum", 3)])
def test_a_rank_may_fail_while_its_neighbour_reads_its_memory(relay, monkeypatch, kind, rank, signum):
    relay(per_host=2, watched=True)
    fit_and_compare("incremental", callbacks=[strike(monkeypatch, kind, signum, rank)])
    assert Journal().read(kind="struck")


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_a_straggler_passes_the_weights_on_and_is_left_out_of_the_sum(relay, scheme):
    relay()
    fit_and_compare(scheme, callbacks=[FaultInjector(faults=[Fault("delay", [2])])])
    assert not Journal().read(kind="Submission")


def test_dropout_batchnorm_and_doubles_give_what_they_give_on_the_star(relay):
    def run():
        torch.manual_seed(0)
        return trained(hetgc(strategy={"partitions": 4}, precision="64-true"), Noisy(), loader(8))

    on_the_star = run()
    Journal().path.unlink()
    relay()
    assert_same(run(), on_the_star, 1e-12)
    assert Journal().read(kind="Gather")


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_the_weights_that_manual_optimization_makes_within_a_step_are_relayed(relay, scheme):
    relay()
    fit_and_compare(scheme, Wasserstein, [FaultInjector(faults=[Fault("delay", [2], start=3, stop=7)])], max_epochs=1)
    assert {entry["kind"] for entry in Journal().read()} == {"Fetch", "Gather"}


class Thawing(Net):
    """Its first layer is frozen at first. Then the hook changes one of its tensors, and later lets both learn."""

    def on_train_batch_start(self, batch, batch_idx):
        if self.global_step == 3:
            self.layers[0].bias.data.add_(0.5)
        self.layers[0].requires_grad_(self.global_step >= 5)


@pytest.mark.parametrize("shape", ["star", "chain"])
def test_only_the_tensors_that_changed_are_sent(relay, shape):
    relay(shape)
    fit_and_compare("naive", Thawing, max_steps=7, limit_train_batches=4)
    sizes = [entry["size"] for entry in Journal("pulled").read(kind="weights")]
    head, bias, whole = 192 + 64, 64, 640  # each tensor is padded to 64 bytes
    assert sizes == [size for size in (head, head, head, head + bias, head, whole, whole) for _ in range(5)]


def test_no_weights_are_sent_within_an_accumulation(relay):
    relay()
    fit_and_compare("naive", accumulate_grad_batches=2, max_steps=2)
    assert len(Journal().read(kind="Fetch")) == 2 * 5


def test_start_hooks_see_the_weights_that_the_relay_brought(relay):
    class Reading(Net):
        def on_train_epoch_start(self):
            Journal("seen").add(epoch=self.current_epoch, total=float(self.layers[0].weight.detach().sum()))

    relay()
    fit_and_compare("naive", Reading)
    seen = [entry["total"] for entry in Journal("seen").read(epoch=1)]
    assert seen == [pytest.approx(seen[0], abs=1e-5)] * 7


def strike(monkeypatch, kind, signum, rank):
    """The rank signals itself in the third step, once it has passed on a part of the stream.

    A sum can flow before the rank has answered. Frozen then, it would be a straggler, for which the step may wait.
    """
    answered = threading.Event()

    def begin(self, real=RowRunner._before_order):
        answered.clear()
        real(self)

    def send(link, message, *buffers, real=links.Link.send):
        real(link, message, *buffers)
        if isinstance(message, Submission | Report):
            answered.set()

    def offer(self, key, buffer, ready, real=streams.OfferedBuffers.offer):
        real(self, key, buffer, ready)
        if own_rank() == rank and key[0] == kind and 0 < ready < buffer.flat.numel() and Journal("now").read():
            if kind == "sum" and not answered.wait(30):
                return
            Journal().add(kind="struck")
            signal.raise_signal(signum)  # after `os.kill` this thread could go on until another has taken the signal

    monkeypatch.setattr(RowRunner, "_before_order", begin)
    monkeypatch.setattr(links.Link, "can_post", lambda _: False)  # only `send` waits until the answer has arrived
    monkeypatch.setattr(links.Link, "send", send)
    monkeypatch.setattr(streams.OfferedBuffers, "offer", offer)
    return At({2: lambda _: Journal("now").add()})


@pytest.mark.parametrize("scheme", ["naive", "cyclic", "incremental"])
@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("kind", ["weights", "sum"])
def test_a_relay_that_fails_in_mid_transfer_costs_neither_exactness_nor_a_timeout(
    relay, monkeypatch, kind, signum, scheme
):
    relay(watched=True)
    # A straggler that shares partitions with rank 2 makes its row needed, and uses up the code's tolerance.
    stalling = [] if scheme == "naive" else [FaultInjector(faults=[Fault("delay", [1], start=2, stop=3)])]
    fit_and_compare(scheme, callbacks=[*stalling, strike(monkeypatch, kind, signum, 2)])
    assert Journal().read(kind="struck")


@pytest.mark.parametrize("sums_fail", [False, True])
def test_workers_that_cannot_reach_each_other_fall_back_to_rank_0(relay, monkeypatch, said, sums_fail):
    def take(self, rank, real=connections.PeerConnections.take):
        if (rank and own_rank()) or (sums_fail and rank):
            raise LinkClosed("a firewall")
        return real(self, rank)

    class Settled(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 8:
                Journal().path.unlink()

    relay(watched=True)
    monkeypatch.setattr(watch, "_HANDSHAKE_PATIENCE", 2)
    monkeypatch.setattr(connections.PeerConnections, "take", take)
    fit_and_compare("naive", callbacks=[Settled()])
    assert said.having("routing round that")
    assert {entry["source"] for entry in Journal().read(kind="Fetch")} <= {0}
    assert {entry["kind"] for entry in Journal().read()} == ({"Submission"} if sums_fail else {"Fetch", "Gather"})


def test_a_link_that_breaks_in_mid_transfer_is_called_again_and_goes_on_from_there(relay, monkeypatch):
    def start_sending(link, buffer, sends, real=links.Link.start_sending):
        if own_rank() == 2 and len(sends) == 3 and len(Journal().read(kind="broken")) < 4:
            Journal().add(kind="broken")
            link.close()
        real(link, buffer, sends)

    relay()
    monkeypatch.setattr(links.Link, "start_sending", start_sending)
    fit_and_compare("naive")
    assert len(Journal().read(kind="broken")) == 4


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_only_the_last_round_of_a_step_with_collectives_is_added_up_on_the_way(relay, scheme):
    alone = trained(hetgc(devices=1, strategy={"logical_workers": 4}), Clip(), loader(6, 96))
    relay()
    trainer = hetgc(strategy={"scheme": scheme}, callbacks=[FaultInjector(faults=[Fault("kill", [2], start=5)])])
    assert_same(trained(trainer, Clip(), loader(6, 96)), alone)
    assert 0 < len(Journal().read(kind="Gather")) < 3 * 8 * 3
