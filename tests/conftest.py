import functools
import gc
import os
from pathlib import Path

import pytest

if os.getenv("ZOBENCH_TEST_REAL"):  # `make test-real`, which keeps the user's downloads
    user_cache = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache")
    os.environ.setdefault("HF_HOME", str(user_cache / "huggingface"))
else:
    os.environ["HF_HUB_OFFLINE"] = "1"
    collect_ignore = ["real"]
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
# Not the user's cache, but one that lasts, so that kernels compile once. Each test process has its
# own, or an export could follow another test's path to the same model or plugin.
os.environ["XDG_CACHE_HOME"] = str(
    Path(__file__).resolve().parents[1]
    / ".pytest_cache/user"
    / os.getenv("PYTEST_XDIST_WORKER", "")
)
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def cheap_collections():
    """As in a worker: each collection would otherwise scan every imported library."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """No test cuts the power, and on a shared disk each flush can take a tenth of a second."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(autouse=True)
def coarse_peaks(request, monkeypatch):
    """Each reading walks the heap, and hundreds of tests leave that in many small pieces."""
    if not request.node.get_closest_marker("memory"):
        monkeypatch.setattr("zobench.training.device.memory._NOTICED_BYTES", 1 << 23)


@pytest.fixture(autouse=True)
def coarse_prices(monkeypatch):
    """Beside another test process a step's time never settles, which the timer waits for."""
    monkeypatch.setattr("zobench.harness.costs.timer._MOST_ROUNDS", 3)
    # Some tests make up their clock.
    monkeypatch.setattr("zobench.training.machine.seconds_without_a_core", lambda: 0.0)


@pytest.fixture(scope="session", autouse=True)
def generated_rows_are_read_once():
    """Validating them anew is a tenth of a short run."""
    from zobench.tasks import source

    read, known = source._generated, {}

    def once(spec, generator, notes):
        if repr(spec) not in known:
            said = []
            known[repr(spec)] = read(spec, generator, said), said
        notes += known[repr(spec)][1]
        return known[repr(spec)][0]

    source._generated = once


def pytest_unconfigure():
    gc.unfreeze()


@pytest.fixture(scope="session")
def shared():
    """The optional folder of real data and tokenizers beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real data in ../shared")
    return folder


@pytest.fixture(scope="module")
def shared_speeds(tmp_path_factory):
    return tmp_path_factory.mktemp("calibration")


@pytest.fixture
def run(tmp_path, request):
    """Run a few steps of the pocket model in this process, and return the tidy frame."""
    import pandas as pd

    import zobench
    from tests.support import SMALL

    def run(suite="quick", out="out", **keys):
        keys = {"budget": "steps", "limit": 6, "methods": "mezo", "seeds": 0} | keys
        keys = {"evaluations": 2, "executor": "inline"} | keys
        if suite == "quick":
            keys = SMALL | {"tasks": "toy-topic"} | keys
        speeds = tmp_path / out / "calibration"
        # Measuring is half of so short a run's time, and by steps it changes only the plan.
        is_by_steps = keys["budget"] == "steps" and request.path.parent.name == "training"
        if is_by_steps and not speeds.exists() and ".py" not in str(keys["methods"]):
            speeds.parent.mkdir(exist_ok=True)
            speeds.symlink_to(request.getfixturevalue("shared_speeds"))
        outcome = zobench.run(suite, out=tmp_path / out, **keys)
        frame = pd.read_parquet(tmp_path / out / "runs")
        frame = frame[frame.run_id.isin([info.run_id for info in outcome.runs])]
        return frame.sort_values(["task", "method", "seed", "step"]).reset_index(drop=True)

    return run


@pytest.fixture
def plugin(tmp_path):
    """Write a subclass of MeZO with this body, and return what names it in --methods."""

    def plugin(body, name="Mine"):
        path = tmp_path / f"{name.lower()}.py"
        lines = "".join(f"    {line}\n" for line in body.splitlines())
        path.write_text(
            f"import os, signal, time, torch, zobench\nclass {name}(zobench.MeZO):\n{lines}"
        )
        return f"{path}:{name}"

    return plugin


@pytest.fixture
def untraced(monkeypatch):
    """`compile = true` pads and checks as usual, but its graphs are the eager code."""

    @functools.cache
    def graph_for(key, device, cuda_graphs):
        return lambda model, arguments, may_compile: model.packed(*arguments)

    monkeypatch.setattr("zobench.models.fast.compiled.graph_for", graph_for)


@pytest.fixture
def interrupt(monkeypatch):
    """Send ourselves Ctrl-C during a step."""
    from tests.support import is_of_a_run
    from zobench.training.trainer import Trainer

    def interrupt(at):
        step = Trainer.step

        def interrupted(self):
            if self.costs.steps == at and is_of_a_run(self):
                monkeypatch.setattr(Trainer, "step", step)
                os.kill(os.getpid(), 2)
            return step(self)

        monkeypatch.setattr(Trainer, "step", interrupted)

    return interrupt
