import re

from lightning_hetgc.bench import rebalance


def test_the_experiment_prints_its_figures(capsys):
    rebalance.run(step_ms=10, noisy_steps=35)
    output = capsys.readouterr().out
    assert "emulated" in output
    assert len(re.findall(r"\d+ ms +\d+\.\d\dx", output)) == 3
    assert re.search(r"Rebuilds after the first three periods: \d", output)
