"""Speed-ups of made-up curves whose true speeds are known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zobench
from tests.results.factories import cells, curve, info, write_tuning
from zobench.results.analysis.leaderboard import leaderboards
from zobench.results.measure import Measure
from zobench.results.run import Run
from zobench.results.store import write_run

TIMES = np.linspace(0, 1, 11)


def learning(speed, ceiling=0.9):
    return np.minimum(0.9 - 0.4 * np.exp(-2 * speed * TIMES), ceiling)


def write(out, method, values, seeds=range(5), noise=0.0, seconds=0.01, **fields):
    for seed in seeds:
        luck = np.random.RandomState([seed, len(method)]).normal(0, noise) * TIMES
        write_run(
            out, info(method, seed=seed, **fields), curve(values + luck, seconds_per_step=seconds)
        )


def found(out, method="mine", task="sst2", **options):
    cell = cells(out, **options)[method, task]
    return cell["speedup_low"], cell["speedup"], cell["speedup_high"]


def summary(out, **options):
    return " ".join(zobench.table(out, only="summary", **options).split())


def in_memory(method, values, seed):
    rows = curve(values)
    columns = {name: np.array([getattr(row, name) for row in rows]) for name in vars(rows[0])}
    return Run(info(method, seed=seed), columns)


@given(st.floats(0.2, 5))
def test_a_method_that_only_rescales_time_gets_that_factor_and_the_reverse_its_inverse(speed):
    def speedup(ours, theirs):
        runs = [in_memory("mine", learning(ours), 0), in_memory("mezo", learning(theirs), 0)]
        (board,) = leaderboards(runs, Measure())
        return board.speedup(next(row for row in board.rows if row.method == "mine")).value

    assert speedup(speed, 1) == pytest.approx(speed, rel=0.03)
    assert speedup(speed, 1) * speedup(1, speed) == pytest.approx(1)


def test_it_is_in_the_budgets_unit_and_overall_is_the_geometric_mean(tmp_path):
    timed = {"budget": "wallclock", "limit": 1.0}
    for task, speed in (("sst2", 2), ("rte", 1)):
        write(tmp_path, "mezo", learning(1), task=task, **timed)
        for seed in range(5):  # half as many steps, at twice the price
            rows = curve(learning(speed), np.linspace(0, 50, 11), seconds_per_step=0.02)
            write_run(tmp_path, info("mine", task, seed, **timed), rows)
    values = [found(tmp_path, task=task)[1] for task in ("sst2", "rte", "average")]
    assert values == pytest.approx([2, 1, math.sqrt(2)], rel=0.01)
    assert found(tmp_path, "mezo", baseline="mine")[1] == pytest.approx(0.5, rel=0.01)
    assert "mine is 1.41 times as fast as MeZO (1.41 to 1.41)." in summary(tmp_path)


def test_a_third_method_that_overruns_changes_no_speed_up(tmp_path):
    timed = {"budget": "wallclock", "limit": 1.0, "noise": 0.02}
    write(tmp_path, "mezo", learning(1), **timed)
    write(tmp_path, "mine", learning(1.7), **timed)
    alone = found(tmp_path)
    write(tmp_path, "third", learning(1), seconds=0.013, **timed)
    assert found(tmp_path) == alone


def test_the_interval_narrows_with_seeds_and_needs_three(tmp_path):
    widths = []
    for count in (2, 4, 30):
        write(tmp_path, "mezo", learning(1), range(count), noise=0.01)
        write(tmp_path, "other", learning(2), range(count), noise=0.01)
        low, _, high = found(tmp_path, "other")
        widths.append(low and high / low)
    assert widths[0] is None and widths[1] > widths[2] > 1 and low < 2 < high
    assert "only the seeds" in summary(tmp_path)


@pytest.mark.parametrize(("speed", "is_shown"), [(0.4, True), (1, False), (2.5, True)])
def test_the_answer_for_a_lone_rival_says_when_no_difference_is_shown(tmp_path, speed, is_shown):
    write(tmp_path, "mezo", learning(1), noise=0.02)
    write(tmp_path, "other", learning(speed), noise=0.02)
    assert ("so other is not shown to differ in speed." not in summary(tmp_path)) == is_shown


def test_a_fast_start_that_stalls_is_said_to_stop_short(tmp_path):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(3, ceiling=0.7))
    write(tmp_path, "twin", learning(1))
    assert found(tmp_path)[1] > 1 and "and stops short of its result" in summary(tmp_path)
    assert not cells(tmp_path)["twin", "sst2"]["stops_short"]
    assert found(tmp_path, target=60)[1] == pytest.approx(3, rel=0.15)
    assert found(tmp_path, target=80)[1] is None and "not reached" in summary(tmp_path, target=80)
    with pytest.raises(zobench.UsageError, match="--target cannot be"):
        zobench.table(tmp_path, target=math.nan)


@pytest.mark.parametrize("status", ["diverged", "oom", "failed"])
def test_a_lost_seed_counts_against_a_method(tmp_path, status):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(1), range(4))
    rows = [] if status == "failed" else curve([0.5, 0.99], [0, 10])
    write_run(tmp_path, info("mine", seed=4, status=status), rows)
    assert found(tmp_path)[1] < 0.8


def test_no_progress_is_a_speed_up_of_zero_and_against_it_there_is_none(tmp_path):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(0))
    assert found(tmp_path) == (0, 0, 0)
    assert found(tmp_path, "mezo", baseline="mine") == (None, None, None)
    assert "never improved on its start" in summary(tmp_path, baseline="mine")


def test_a_lead_that_a_neighbouring_rate_would_undo_is_no_speed_up_and_no_verdict(tmp_path):
    for method, winner in (("mezo", 1.0), ("mine", 1.5)):
        for rate, speed in ((1 / 1.5, 0.7), (1.0, 1), (1.5, 1.5), (2.25, 0.3)):
            role = "run" if rate == winner else "neighbour"
            write(
                tmp_path,
                method,
                learning(speed),
                range(10),
                role=role,
                study={"length": 1},
                hyperparameters={"lr": rate},
            )
    low, value, high = found(tmp_path)
    assert value == pytest.approx(1) and 0.9 < low < 1 < high < 1.1
    assert cells(tmp_path)["mezo", "sst2"]["verdict"] != "behind"
    assert cells(tmp_path)["mezo", "sst2"]["mean"] == cells(tmp_path)["mine", "sst2"]["mean"]
    assert "the choice of each method's rate" in summary(tmp_path)
    assert set(zobench.curves(tmp_path).lr) == {1.5}


def test_the_rate_is_chosen_on_dev_and_never_on_test(tmp_path):
    for method in ("mezo", "mine"):
        write(tmp_path, method, learning(1))
    for seed in range(5):
        rows = curve(learning(3))
        for row, dev in zip(rows, learning(0.5), strict=True):
            row.dev_score = dev
        write_run(
            tmp_path, info("mine", seed=seed, role="neighbour", hyperparameters={"lr": 1}), rows
        )
    assert found(tmp_path)[1] == pytest.approx(1)


def test_a_collapse_is_flagged_on_the_one_screen(tmp_path):
    write(tmp_path, "mezo", learning(1))
    for seed in range(5):
        write_run(tmp_path, info("conmezo", seed=seed), curve([0.5, 0.82, 0.7], best=1))
    assert "Collapsed" in summary(tmp_path) and cells(tmp_path)["mezo", "sst2"]["flags"] == ""


def test_the_one_screen_holds_any_number_of_methods_and_compares_the_same_seeds(tmp_path):
    for task in "abcdef":
        write(tmp_path, "mezo", learning(1), range(3), task=task, note="A long note. " * 20)
        write(tmp_path, "mezo", learning(0), [3], task=task)
        for number in range(24):
            write(
                tmp_path,
                f"m{number}",
                learning(1 + number / 9),
                range(3),
                task=task,
                disturbed=True,
            )
    text = zobench.table(tmp_path, only="summary")
    assert len(text.splitlines()) <= 25 and "more rows" in text and "Disturbed" in text
    assert f"{100 * learning(1)[-1]:.1f} ± 0.0" in next(
        x for x in text.splitlines() if "| mezo" in x
    )


@pytest.mark.parametrize(("seconds", "tables"), [(0.011, 1), (0.016, 2)])
@pytest.mark.parametrize("second", ["a", "b"])
def test_measured_runs_from_machines_of_unlike_speed_are_not_pooled(
    tmp_path, second, seconds, tables
):
    timed = {"budget": "wallclock", "limit": 1.0}
    for method in ("mezo", "mine"):
        write(tmp_path / "a", method, learning(1), range(3), **timed)
        write(tmp_path / second, method, learning(1), range(3, 6), seconds=seconds, **timed)
    frame = zobench.leaderboard([tmp_path / "a", tmp_path / second])
    assert frame.table.nunique() == tables
    assert frame.apart_because.str.contains("machine's speed").all() == (tables == 2)


def test_frames_have_the_csvs_fields_and_keep_trials_apart(tmp_path):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(2), hyperparameters={"lr": 0.1, "seeds": 7})
    write_tuning(tmp_path)
    board = zobench.leaderboard(tmp_path, rename={"mine": "Ours"}).set_index("label")
    assert set(zobench.table(tmp_path, "csv").splitlines()[0].split(",")) <= {"label", *board}
    assert board.loc["Ours", ["lr", "hyperparameter_seeds", "seeds"]].tolist() == [0.1, 7, 5]
    curves = zobench.curves(tmp_path, methods="mine", at=50)
    assert len(curves) == 5 * 6 and set(curves.lr) == {0.1}
    assert curves.query("seed == 0").test_score.tolist() == learning(2)[:6].tolist()
    assert set(zobench.curves(tmp_path).role) == {"run"}
    assert set(zobench.curves(tmp_path, role="trial").theta.dropna()) == {1.2, 1.3, 1.4}


@pytest.mark.parametrize(("late", "who"), [("mine", "it"), ("mezo", "the baseline")])
def test_a_missing_speed_up_names_the_task_that_has_not_finished(tmp_path, late, who):
    for method in ("mezo", "mine"):
        write(tmp_path, method, learning(1))
        status = "unfinished" if method == late else "done"
        write(tmp_path, method, learning(1), task="rte", status=status)
    said = summary(tmp_path, unfinished=True)
    why = f"{who} has no finished result on rte"
    assert f"mine cannot be compared with MeZO for speed: {why}." in said
