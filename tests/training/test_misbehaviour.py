"""A method that hangs or leaks harms only its own runs."""

import signal

import pytest

import zobench
from tests.support import before_each_step

QUADRATIC = {"tasks": "stated", "limit": 8, "seeds": [0, 1], "hang_seconds": 0.5}
SEARCH = """def advance(self, closure, anchor):
    z, here = self.noise(), self.loss_at(closure)
    slope, size = self.slope(closure, z), 1.0
    while {}:
        size /= 2
    self.descend(slope * z, lr=size)"""


def statuses(frame):
    return frame.groupby("method").status.agg(set).to_dict()


@pytest.mark.parametrize(
    "hang",
    [
        "time.sleep(1e6)",
        "while self.steps == 6: pass",
        "while self.steps == 6: self.loss_at(closure)",
        "while self.steps == 6:\n        try: time.sleep(9)\n        except Exception: pass",
    ],
)
def test_a_hang_fails_its_own_runs_by_name(hang, run, plugin, capsys):
    frame = run("quadratic", methods=[plugin(before_each_step(hang)), "mezo"], **QUADRATIC)
    assert statuses(frame) == {"mezo": {"done"}, "mine": {"failed"}}
    assert "stated mine seed 1: A step did not end" in capsys.readouterr().err
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_slow_model_is_no_hang(run, monkeypatch):
    from time import sleep

    monkeypatch.setattr("zobench.training.problem.Quadratic.loss", lambda *_: sleep(0.3) or 1.0)
    keys = QUADRATIC | {"limit": 1, "seeds": 0, "hang_seconds": 0.2}
    assert statuses(run("quadratic", **keys)) == {"mezo": {"done"}}


@pytest.mark.parametrize(
    "condition",
    [
        "self.loss_at(closure, -size * slope * z) > here - 1e-4 * size * slope**2 + 1e-6",
        "abs(self.loss_at(closure, -size * slope * z) - here) > 1e-3",
    ],
)
def test_a_line_search_ends_in_the_calibration(condition, run, plugin):
    frame = run("quadratic", methods=plugin(SEARCH.format(condition)), **QUADRATIC)
    assert statuses(frame) == {"mine": {"done"}}


def test_a_leak_is_not_stored_as_anothers_lack_of_memory(run, plugin, monkeypatch):
    monkeypatch.setattr(zobench, "kept", [], raising=False)
    leak = "if self.steps == 7: zobench.kept.append(torch.empty(1))"
    starve = "if self.steps == 7 and zobench.kept: raise MemoryError"
    methods = [plugin(before_each_step(leak), "Leaky"), plugin(before_each_step(starve), "Honest")]
    frame = run("quadratic", methods=methods, **QUADRATIC).groupby("method").last()
    # This process cannot be replaced, so the next command is to try again.
    assert frame.status["honest"] == "failed" and "had run leaky" in frame.error["honest"]
