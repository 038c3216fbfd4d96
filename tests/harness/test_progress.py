import re
import shutil
import signal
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


def test_a_run_that_is_being_rebuilt_claims_no_share_and_no_time_left(
    run, tmp_path, monkeypatch, capsys
):
    keys = {"methods": "mezo", "seeds": 7, "tasks": "released", "limit": 40}
    advance = progress.Progress.advance

    def stop_near_the_end(self, spec, news):
        advance(self, spec, news)
        if news.share_done == 0.9:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(loop, "_REPORT_SECONDS", 0)
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(progress.Progress, "advance", stop_near_the_end)
        run("quadratic", **keys)
    (checkpoints,) = tmp_path.rglob("checkpoints")
    shutil.rmtree(checkpoints)
    capsys.readouterr()
    run("quadratic", **keys)
    lines = re.findall(r"seed 7: (.*)", capsys.readouterr().err)
    assert lines[:2] == [f"rebuilding step {step} of 36 from losses" for step in (0, 25)]
    assert re.fullmatch(r"9\d%.* left", lines[2])
