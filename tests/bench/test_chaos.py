import contextlib
import dataclasses
from collections import Counter

import pytest

from lightning_hetgc.bench import chaos
from lightning_hetgc.bench.harness import corruptions, namespaces
from lightning_hetgc.bench.harness.strikes import TIMEOUT, draw_strikes

USAGE = chaos.Usage(pid=1, memory=500 << 20, threads=5, descriptors=30)
EARLY = {"rank 0": USAGE, "rank 1": USAGE, "rank 2": dataclasses.replace(USAGE, descriptors=32)}
CLEAN = chaos.Findings(3, Counter(kill=1, freeze=1, delay=1), 1e-7, EARLY, EARLY, absent=[], left=[])


def late(**changes):
    return {"late": {**EARLY, "rank 1": dataclasses.replace(USAGE, **changes)}}


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
@pytest.mark.slow
def test_a_short_chaos_run_passes_every_check(scheme, capsys):
    chaos.run(steps=100, faults=12, scheme=scheme)
    output = capsys.readouterr().out
    assert "Faults that struck: 12" in output
    assert "Every check passed" in output


@pytest.mark.parametrize(
    ("changes", "miss"),
    [
        ({"faults": 4}, "3 faults struck instead of 4"),
        ({"distance": 2e-5}, "from the calm run's"),
        ({"distance": float("nan")}, "from the calm run's"),
        ({"absent": [2]}, "did not return"),
        ({"left": [99]}, "were left"),
        (late(memory=509 << 20), "memory of rank 1"),
        (late(threads=6), "threads of rank 1"),
        (late(descriptors=31), "descriptors of rank 1"),
        (late(pid=2, descriptors=33), "descriptors of rank 1"),
        ({"late": {**EARLY, "helper 1": USAGE}}, "a process more"),
    ],
)
def test_each_kind_of_miss_fails_the_command(changes, miss, monkeypatch):
    assert CLEAN.misses() == []
    monkeypatch.setattr(chaos, "measure", lambda *args: dataclasses.replace(CLEAN, **changes))
    with pytest.raises(SystemExit, match=miss):
        chaos.run()


@pytest.mark.slow
def test_wrong_gradients_of_every_kind_are_caught_under_both_names():
    outcomes = corruptions.measure(corruptions.draw(6, 4, seed=1), 4, seed=1)
    assert [each.miss() for each in outcomes] == [None] * 6
    assert sum(each.must_be_caught for each in outcomes) >= 2
    assert any(each.blamed for each in outcomes)
    assert "hetgc_fast, bit-flipped" in corruptions.report(outcomes)


@pytest.mark.parametrize(("blamed", "distance", "miss"), [({1: 5, 2: 5}, 0.0, "healthy"), ({1: 6}, 1e-3, "calm run")])
def test_a_wrong_blame_or_a_late_catch_fails_the_command(blamed, distance, miss, monkeypatch):
    outcome = corruptions.Outcome(corruptions.Corruption("hetgc", "scaled", 1, 5, True, 0), 9.0, 5, blamed, distance)
    monkeypatch.setattr(chaos, "measure", lambda *args: CLEAN)
    monkeypatch.setattr(corruptions, "measure", lambda *args: [outcome])
    with pytest.raises(SystemExit, match=miss):
        chaos.run(corruptions=1)


def test_a_scheme_that_does_not_fit_the_workers_is_refused_before_training():
    with pytest.raises(SystemExit, match="multiple of 2"):
        chaos.run(workers=3, scheme="fractional")


def test_the_seed_decides_the_faults():
    first, again, other = (draw_strikes(range(100), 30, 4, seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("workers", [2, 3, 8])
def test_as_many_faults_are_drawn_as_asked_for_and_none_for_the_master(workers):
    victims = [rank for strike in draw_strikes(range(100), 50, workers, 0) for rank in strike.ranks]
    assert len(victims) == 50
    assert set(victims) == set(range(1, workers))


def test_the_faults_include_the_hard_cases():
    strikes = draw_strikes(range(2000), 200, 4, 0)
    assert any(s.kind == "kill" and len(s.ranks) > 1 and s.moment for s in strikes)
    assert any(s.kind == "freeze" and len(s.ranks) > 1 and s.seconds > TIMEOUT for s in strikes)
    assert not any(s.kind == "kill" and 1 in s.ranks for s in strikes)


between_hosts = pytest.mark.skipif(not namespaces.available(), reason="network namespaces need root and iproute2")


@between_hosts
@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_a_short_chaos_run_between_hosts_passes_every_check(scheme, capsys):
    chaos.run(steps=80, faults=12, workers=5, scheme=scheme, hosts=True)
    assert "Every check passed" in capsys.readouterr().out


@between_hosts
@pytest.mark.slow
def test_hosts_whose_packets_reach_only_rank_0_train_exactly(monkeypatch):
    @contextlib.contextmanager
    def network(hosts, gigabits, real=namespaces.network):
        with real(hosts, gigabits) as made:
            for host in range(1, hosts):
                made.isolate(host)
            yield made

    monkeypatch.setattr(namespaces, "network", network)
    findings = chaos.measure_between_hosts(steps=60, faults=0, workers=4, seed=0, scheme="naive")
    assert (findings.absent, findings.left) == ([], [])
    assert findings.distance < 1e-6
