"""The priced clock, on a machine whose time only forward passes move."""

import hashlib
import json
import os
import random
import shutil
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

import zobench
from tests.support import assert_same_outcome, before_each_step
from zobench.executors.context import Interrupted
from zobench.harness.costs import timer
from zobench.training import machine, problem
from zobench.training.machine import seconds_without_a_core

KEYS = {"suite": "quadratic", "tasks": "stated", "budget": "wallclock", "clock": "priced"}
KEYS |= {"limit": None, "steps": 12, "methods": "mezo,hizoo,mezo-svrg"}


@pytest.fixture
def clock(monkeypatch):
    state, loss = types.SimpleNamespace(now=0.0, forward=lambda: 1 / 128), problem.Quadratic.loss

    def charged(self, batch):
        state.now += state.forward()
        return loss(self, batch)

    monkeypatch.setattr(time, "perf_counter", lambda: state.now)
    monkeypatch.setattr(problem.Quadratic, "loss", charged)
    return state


def steps_of(frame):
    return frame.groupby("method").step.max().to_dict()


def test_prices_are_what_steps_cost_and_the_length_ignores_the_machines_speed(run, clock):
    fast = run(out="fast", **KEYS)
    clock.forward = lambda: 1 / 32
    slow = run(out="slow", **KEYS)
    assert (
        slow.limit[0] == pytest.approx(12 * 2 / 32, rel=1e-4)
        and json.loads(slow.price[0])["mezo"] == 1 / 32
    )
    assert steps_of(slow) == steps_of(fast) == {"mezo": 12, "hizoo": 8, "mezo-svrg": 8}
    assert set(slow.price_ratio) == {1}


@pytest.mark.parametrize("seed", range(3))
def test_load_that_changes_from_turn_to_turn_stays_out_of_the_prices(run, clock, monkeypatch, seed):
    draws, take_turn = random.Random(seed), timer.take_turn

    def under_load(*arguments):
        seconds = draws.uniform(1, 3) / 128
        clock.forward = lambda: seconds
        return take_turn(*arguments)

    monkeypatch.setattr(timer, "take_turn", under_load)
    monkeypatch.setattr(timer, "_MOST_ROUNDS", 12)
    assert steps_of(run(**KEYS)) == {"mezo": 12, "hizoo": 8, "mezo-svrg": 8}


def test_a_method_that_slows_the_forward_pass_pays_for_that(run, clock, plugin):
    clock.forward = lambda: (2 if os.environ.pop("HOOKED", "") else 1) / 128
    method = plugin(before_each_step("os.environ['HOOKED'] = '1'"))
    price = json.loads(run(**KEYS | {"methods": method}).price[0])
    assert price["ordinary"] / price["mezo"] == pytest.approx(1.5, rel=1e-3)


def test_the_time_that_other_programs_had_the_core_is_no_part_of_a_price(run, clock, monkeypatch):
    monkeypatch.setattr(machine, "seconds_without_a_core", lambda: clock.now / 4)
    price = json.loads(run(**KEYS | {"methods": "mezo"}).price[0])
    assert price["mezo"] == pytest.approx(0.75 / 128, rel=1e-3)


@pytest.mark.skipif(not os.path.exists("/proc/self/schedstat"), reason="only Linux says")
def test_a_thread_that_shares_its_core_is_seen_to_wait():
    def share_a_core():
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # of this thread and its child
        before, start = seconds_without_a_core(), time.monotonic()
        rival = threading.Thread(target=hashlib.sha256, args=[bytes(1 << 27)])
        rival.start()
        while rival.is_alive():
            pass
        return (seconds_without_a_core() - before) / (time.monotonic() - start)

    with ThreadPoolExecutor(1) as pool:
        assert 0 < pool.submit(share_a_core).result() < 1


def test_a_run_moves_to_a_slow_and_unsteady_machine_with_the_same_bits(
    run, clock, interrupt, tmp_path, monkeypatch
):
    keys = KEYS | {"methods": "hizoo"}
    quiet = run(out="quiet", **keys)
    shutil.copytree(tmp_path / "quiet/calibration", tmp_path / "begun/calibration")
    interrupt(at=3)
    with pytest.raises(Interrupted):
        run(out="begun", **keys)
    shutil.copytree(tmp_path / "begun/unfinished", tmp_path / "moved/unfinished")
    clock.forward = lambda: 0.05 + clock.now % 0.07
    monkeypatch.setattr(machine, "describe_hardware", lambda device: "an abacus")
    moved = run(out="moved", **keys)
    assert_same_outcome(moved, quiet)
    assert moved[["run_id", "train_seconds"]].equals(quiet[["run_id", "train_seconds"]])
    assert moved.hardware[0] == "an abacus" and moved.overrun[0] == pytest.approx(1)


def test_a_newcomer_on_another_machine_keeps_its_ratio_to_mezo(run, clock, tmp_path):
    run(**KEYS | {"methods": "mezo"})
    clock.forward = lambda: 1 / 8
    assert steps_of(run(**KEYS | {"methods": "hizoo"})) == {"hizoo": 8}
    assert zobench.leaderboard(tmp_path / "out").table.nunique() == 1


def test_a_method_whose_later_steps_cost_more_is_charged(run, clock, plugin, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: setattr(clock, "now", clock.now + seconds))
    method = plugin(before_each_step("time.sleep((self.steps > 5) / 128)"))
    run(**KEYS | {"methods": ["mezo", method], "steps": 60})
    overruns = zobench.leaderboard(tmp_path / "out").set_index("label").overrun
    assert (overruns["mezo"], overruns["mine"]) == (1, pytest.approx(1 + 54 / 59 / 2))


def test_a_folder_that_was_begun_on_the_measured_clock_goes_on_with_it(run, clock):
    keys = {key: value for key, value in KEYS.items() if key != "clock"} | {"limit": 0.1}
    assert run(out="new", **keys).price[0] != "{}"
    begun = run(clock="measured", **keys | {"methods": "mezo"})
    assert set(begun.run_id) < set((later := run(**keys)).run_id) and set(later.price) == {"{}"}


def test_priced_and_measured_runs_never_share_a_table(run, clock, tmp_path):
    for kind in ("priced", "measured"):
        run(**KEYS | {"clock": kind, "limit": 0.1})
    assert zobench.leaderboard(tmp_path / "out").table.nunique() == 2
