"""The precision that a task's runs compute in, and the units of their rates."""

import json

import pytest

import zobench
from studies.tf32_slopes import EmulatedTf32
from tests.support import SMALL
from zobench.harness.costs import calibration
from zobench.harness.costs.tf32 import Tf32Error, tf32_error
from zobench.harness.inputs import gather
from zobench.harness.plan import suite_settings
from zobench.registry import find_all
from zobench.suites.reading import load_suite
from zobench.tensor_files import checksum
from zobench.training.problem import build_problem

pytestmark = pytest.mark.filterwarnings("ignore:matmul")  # a CPU has no TF32


def test_the_error_of_tf32_grows_as_the_probe_shrinks_and_the_weights_stay():
    (setup,) = gather(load_suite("quick", SMALL | {"tasks": "toy-topic"}).suite, [0]).setups
    problem = build_problem(setup, "cpu")
    before = checksum(problem.parameters.values())
    large, small = (tf32_error(problem, eps, 8, EmulatedTf32) for eps in (1e-2, 1e-6))
    assert large.is_harmless and large.share > 0 and not small.is_harmless
    assert checksum(problem.parameters.values()) == before


def test_auto_takes_tf32_where_it_is_harmless_and_a_folder_keeps_its_choice(run, monkeypatch):
    def matmul_of(out, error, **keys):
        monkeypatch.setattr(calibration, "tf32_error", lambda *_: Tf32Error(error))
        return json.loads(run(out=out, matmul="auto", limit=1, **keys).config[0])["matmul"]

    assert run(out="old", matmul="auto", limit=1).run_id[0] == run(limit=1).run_id[0]
    monkeypatch.setattr(calibration, "has_tf32", lambda device: True)
    assert matmul_of("old", 0.01) == matmul_of("harmed", 0.5) == "float32"
    assert matmul_of("new", 0.01) == matmul_of("new", 0.5, methods="fzoo") == "tf32"


def test_a_run_whose_slopes_need_float32_gets_it_and_exports(run, tmp_path):
    frame = run(dtype="bfloat16", eps=1e-4, lr=1e-3, select_by="dev_loss", limit=20)
    assert json.loads(frame.config[0])["widens"] and frame.slope_noise[0] < 0.05
    assert frame.step[frame.selected].item() > 0
    assert zobench.export(tmp_path / "out", tmp_path / "model").is_dir()  # by its checksum


@pytest.mark.parametrize("suite", ["roberta", "opt", "laptop"])
def test_a_method_with_its_own_units_takes_no_built_in_suites_rate_but_the_users(suite):
    def rates(**keys):
        settings = suite_settings(load_suite(suite, keys).suite, find_all(["es", "wizo"]))
        return {name: own[0]["lr"] for (name, _), own in settings.items()}

    assert rates() == {"es": zobench.ES.options["lr"], "wizo": zobench.WIZO.options["lr"]}
    assert rates(lr=0.125) == {"es": 0.125, "wizo": 0.125}
