import re
from types import SimpleNamespace

import pytest

from tests.support import before_each_step
from zobench.budgets import duration
from zobench.executors.context import Interrupted
from zobench.harness import grid, progress
from zobench.training import loop


@pytest.mark.parametrize("stop_at", [2, 10, 16])
def test_time_left_and_pace_count_only_the_work_since_an_interruption(
    run, plugin, tmp_path, monkeypatch, capsys, stop_at
):
    """Each step takes a minute on a made-up clock, and the plan expects just that."""
    marker, ticks = tmp_path / "stopped", tmp_path / "ticks"
    ticks.touch()
    code = f"self.seed == 7 and open('{ticks}', 'a').write('.'); "
    code += f"(self.seed, self.steps) == (7, {stop_at - 1}) and not os.path.exists('{marker}') "
    code += f"and open('{marker}', 'w') and os.kill(os.getpid(), signal.SIGINT)"
    keys = {"methods": plugin(before_each_step(code)), "seeds": 7, "tasks": "released", "limit": 20}
    clock = SimpleNamespace(monotonic=lambda: 60.0 * ticks.stat().st_size)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(grid, "time", clock)
    monkeypatch.setattr(grid, "estimate_seconds", lambda spec, calibration: 20 * 60.0)
    monkeypatch.setattr(loop, "_REPORT_SECONDS", 0)
    paces, carry_out = [], grid.Grid.carry_out

    def noting_pace(self, *arguments):
        finished = carry_out(self, *arguments)
        paces.append(self.pace)
        return finished

    monkeypatch.setattr(grid.Grid, "carry_out", noting_pace)
    with pytest.raises(Interrupted):
        run("quadratic", **keys)
    capsys.readouterr()
    run("quadratic", **keys)
    shown = re.findall(r"seed 7: \d+%.* about (.*) left", capsys.readouterr().err)
    assert shown[:-1] == [duration(60.0 * (20 - step)) for step in range(stop_at + 1, 20)]
    assert paces == [pytest.approx(1)]
