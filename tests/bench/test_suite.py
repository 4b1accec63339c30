import functools
import json
import math
import os
import re
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_hetgc.bench import beside_torchft, emulated, real, relay, suite
from lightning_hetgc.bench.harness import namespaces, ssp
from lightning_hetgc.bench.harness.ranks import RunFailed
from lightning_hetgc.bench.harness.runs import DDP, FAST, Emulation, Setback
from lightning_hetgc.bench.harness.turns import Entrant, Schedule, take_turns
from lightning_hetgc.bench.results import Point, Results
from lightning_hetgc.commands.cli import main
from tests.support import Journal

STORED = Path(__file__).parent / "stored" / "format-1.json"
SMALL = Emulation((1.0, 3.0), batch_size=16, healthy_limit=0.01)


def test_the_command_runs_real_trainers_and_keeps_and_draws_the_results(monkeypatch, capsys):
    def experiment(quick):
        def one(scheme):
            timings = emulated.timed(scheme, SMALL, [Setback((1,), 0.01)] * 3)
            return [Point("clusters", "", scheme, "A", timings.seconds), Point("usage", "", scheme, "A", timings.usage)]

        return [(scheme, lambda scheme=scheme: one(scheme)) for scheme in (DDP, "incremental")]

    monkeypatch.setitem(suite.EXPERIMENTS, "clusters", experiment)
    main(["bench", "--quick", "--only", "clusters", "--out", "out"])
    results = Results.load(Path("out/results.json"))
    assert [len(point.samples) for point in results.points] == [3] * 4
    assert all(0 < value <= 1.5 for point in results.select(figure="usage") for value in point.samples)
    assert "| cluster | ddp | incremental |" in capsys.readouterr().out
    assert Path("out/clusters.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match=r"exists\. Choose another --out"):
        main(["bench", "--out", "out"])


def test_ddp_really_dies_with_a_worker():
    with pytest.raises(RunFailed):
        emulated.timed(DDP, SMALL, [Setback((1,), kills=True), Setback()])


def test_in_the_comparison_with_torchft_a_kill_ends_ddp_and_leaves_our_batch_whole(monkeypatch):
    monkeypatch.setattr(beside_torchft, "_SECONDS", 0.01)
    assert [point.samples for point in beside_torchft._case(DDP, "one killed", 3, 2)] == [[]]
    times, _, before, after = (point.samples for point in beside_torchft._case(FAST, "one killed", 3, 2))
    assert (len(times), before, after) == (2, [96], [96])


def test_the_limit_leaves_out_the_stragglers():
    assert [SMALL.limit(each) for each in (Setback(), Setback((1,), 0.0), Setback((1,), math.inf))] == [
        0.01,
        0.01,
        0.04,
    ]


def test_ssp_learns_and_keeps_the_fast_worker_within_its_staleness():
    journal = Journal()

    def loss(model, indices):
        journal.add(rank=torch.distributed.get_rank())
        return (model(torch.ones(len(indices), 1)) - 3).square().mean()

    curve = ssp.train(lambda: nn.Linear(1, 1), loss, 100, Emulation((1.0, 20.0), 4, 0.002), 0.1, 2, 1.0)
    assert curve[-1][1] < curve[0][1]
    lead = 0
    for entry in journal.read():
        lead += {0: 0, 1: -1, 2: 1}[entry["rank"]]
        assert abs(lead) <= 3  # two batches ahead, and the one that it is on


def test_stored_results_of_format_1_are_reported_whole(capsys):
    shutil.copy(STORED, "results.json")
    assert len(Results.load(STORED).points) == len(json.loads(STORED.read_text())["points"])
    main(["bench", "report", "."])
    printed = capsys.readouterr().out
    assert "| stalled | never | never |" in printed
    assert len(list(Path().glob("*.png"))) == 8


def test_stored_results_of_experiments_that_no_longer_exist_are_reported_whole(capsys):
    stored = STORED.with_name("removed-experiments.json")
    main(["bench", "report", str(shutil.copy(stored, "results.json"))])
    printed = capsys.readouterr().out
    assert "| a partition | 3.55 ± 0.49 | 1.12 ± 0.22 |" in printed
    cells = re.findall(r"\| \d+(?:\.\d+)?(?: ± [\d.]+)? (?=\|)", printed)
    assert len(cells) == len(json.loads(stored.read_text())["points"])


@pytest.mark.parametrize(("text", "message"), [('{"format": 2}', "has format 2"), ("[]", "not a file of benchmark")])
def test_other_files_are_refused_by_name(text, message):
    Path("results.json").write_text(text)
    with pytest.raises(SystemExit, match=message):
        main(["bench", "report", "."])


def test_entrants_take_turns_and_only_their_settled_steps_are_timed():
    schedule = Schedule(settling=3, turns=2, timed=1)

    def work(name, rank, seat):
        for _ in range(schedule.steps):
            seat.on_train_batch_start()
            Journal().add(name=name)
            seat.on_train_batch_end()

    entrants = [Entrant(ranks, ranks, functools.partial(work, name)) for name, ranks in (("a", 2), ("b", 1))]
    assert [[len(rank) for rank in entrant] for entrant in take_turns(entrants, schedule)] == [[2, 2], [2]]
    assert "".join(entry["name"] for entry in Journal().read()) == "aaaaaabbb" + "aaaabb" * 2


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_real_compute_times_ddp_and_the_strategy_beside_the_limit(monkeypatch):
    monkeypatch.setattr(real, "AlexNet", functools.partial(real.AlexNet, width=2))
    points = list(dict(real.cores(quick=True))["one core shared"]())
    assert [(point.series, len(point.samples)) for point in points] == [("ddp", 2), ("incremental", 2), ("limit", 2)]


@pytest.mark.skipif(not namespaces.available(), reason="network namespaces need root and iproute2")
@pytest.mark.slow
def test_one_model_crosses_each_way_between_two_hosts_of_four_ranks():
    """Without rescues, which depend on the machine's load and cost a second sum."""
    points = {point.panel: point for point in relay._route(relay.TWO_OF_FOUR, "naive", quick=True)}
    assert [1 < points[panel].median < 1.2 for panel in (relay.SENT, relay.RECEIVED)] == [True, True]
