"""Where a search for the rate goes, on made-up losses."""

import math
from types import SimpleNamespace

import pytest

from tests.results.factories import curve, info
from zobench.harness.study.proposals import open_directions
from zobench.harness.study.scouting import scout
from zobench.registry import find
from zobench.results.store import load_runs, write_run
from zobench.results.trials import ranked
from zobench.suites.reading import load_suite


def write(out, role, setting, loss_at):
    end = loss_at(setting["lr"])
    run = info(role=role, hyperparameters=setting, config={"select_by": "dev_loss"})
    write_run(out, run, curve([1.0, end], objective=True))


def scouted(out, start, loss_at):
    """The winner, and all rates that were tried."""
    grid = SimpleNamespace(
        inputs=SimpleNamespace(methods=[find("mezo")]),
        resolved=load_suite("quick"),
        plan=lambda settings, *_, **__: settings["mezo", "sst2"],
        carry_out_with_retry=lambda all, _: [write(out, "scout", s, loss_at) for s in all],
        runs=lambda role: load_runs([out]),
    )
    (winner,) = scout(grid, {("mezo", "sst2"): [{"lr": start}]}, [1], stride=2).values()
    return winner, sorted(run.info.hyperparameters["lr"] for run in load_runs([out]))


def late_gain(lr):
    """Low rates raise the loss a little, and the gain is at 0.01."""
    return 1 + min(10 * lr, 0.005) + lr - 0.5 * math.exp(-(math.log(lr / 0.01) ** 2))


@pytest.mark.parametrize("start", [1e-6, 1e-5, 1e-4, 3e-3, 0.5])
def test_the_gain_is_found_from_rates_that_do_nothing_and_from_those_that_harm(tmp_path, start):
    winner, _ = scouted(tmp_path, start, late_gain)
    assert winner.hyperparameters["lr"] == pytest.approx(0.01, rel=0.2)
    assert not winner.record["edges"]


@pytest.mark.parametrize("start", [1e-5, 2e-3, 0.1])
def test_without_a_gain_it_stops_once_it_has_seen_no_effect_and_harm(tmp_path, start):
    _, rates = scouted(tmp_path, start, lambda lr: 1 + lr)
    assert rates[1] < 1e-3 and rates[-1] > 1e-2
    assert sum(rate < min(start / 3, 1e-3) for rate in rates) <= 2


def test_a_rate_at_which_gain_and_harm_cancel_is_not_taken_for_too_low(tmp_path):
    winner, _ = scouted(tmp_path, 2.25, lambda lr: 1 - lr * (1 - lr))
    assert winner.hyperparameters["lr"] == pytest.approx(0.5, rel=0.3)


def test_rates_that_never_move_the_loss_are_not_called_tuned(tmp_path):
    winner, _ = scouted(tmp_path, 1e-6, lambda lr: 1 + 1e-6 * math.sin(1e9 * lr))
    assert winner.record["edges"] == ["lr"]


@pytest.mark.parametrize(
    ("rates", "ways"),
    [([1e-6, 1e-5, 1e-4], {"lr": 1}), ([1e-5, 1e-4, 1], {}), ([1e-2, 1e-1, 1], {"lr": -1})],
)
def test_tuning_goes_the_same_way(tmp_path, rates, ways):
    for rate in rates:
        write(tmp_path, "trial", {"lr": rate}, lambda lr: 1 + lr)
    (ranking,) = ranked(load_runs([tmp_path])).values()
    assert open_directions(find("mezo"), ranking, load_suite("quick").suite) == ways
