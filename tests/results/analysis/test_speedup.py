"""Speed-ups and verdicts of made-up curves whose true speeds are known."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zobench
from tests.results.factories import TIMES, cells, curve, info, learning, write_tuning
from tests.results.factories import write_tuned as write
from zobench.results.analysis.leaderboard import leaderboards
from zobench.results.measure import Measure
from zobench.results.run import Run
from zobench.results.store import write_run

TIMED = {"budget": "wallclock", "limit": 1.0}


def found(out, method="mine", task="sst2", **options):
    cell = cells(out, **options)[method, task]
    return cell["speedup_low"], cell["speedup"], cell["speedup_high"]


def summary(out, **options):
    return " ".join(zobench.table(out, **options).split())


def board_of(curves, objective=False):
    """``curves`` has each method's values, by seed."""
    runs, metric = [], "objective" if objective else "accuracy"
    for method, seeds in curves.items():
        for seed, values in enumerate(seeds):
            rows = curve(values, 96 * TIMES, objective)
            columns = {n: np.array([getattr(row, n) for row in rows]) for n in vars(rows[0])}
            runs.append(
                Run(info(method, seed=seed, limit=96, settings="tuned", metric=metric), columns)
            )
    (board,) = leaderboards(runs, Measure())
    return board, {row.method: row for row in board.rows}


SHAPES = {
    "levelling off": learning,
    "logarithmic": lambda speed: 0.3 + 0.1 * np.log1p(20 * speed * TIMES),
    "straight": lambda speed: 0.1 + 0.1 * speed * TIMES,
}


@given(st.floats(0.2, 5), st.sampled_from(list(SHAPES)))
def test_a_method_that_only_rescales_time_gets_that_factor(speed, shape):
    tolerance = 0.15 if shape == "levelling off" else 0.06  # beyond the ruler's longest mark
    board, rows = board_of({"mine": [SHAPES[shape](speed)], "mezo": [SHAPES[shape](1)]})
    assert board.speedup(rows["mine"]).value == pytest.approx(speed, rel=tolerance)


@given(st.floats(0.2, 5))
def test_so_does_one_on_an_objective_that_falls_exponentially(speed):
    curves = {"mine": [np.exp(-9 * speed * TIMES)], "mezo": [np.exp(-9 * TIMES)]}
    board, rows = board_of(curves, objective=True)
    assert board.speedup(rows["mine"]).value == pytest.approx(speed, rel=1e-3)


@settings(max_examples=25)
@given(st.integers(0, 2**16))
def test_no_verdict_contradicts_a_speed_up(seed):
    generator = np.random.RandomState(seed)
    speeds = {"mezo": 1} | {name: math.exp(generator.normal(0, 0.5)) for name in "abcd"}
    luck = {name: generator.normal(0, 0.01, (6, 1)) * TIMES for name in speeds}
    board, rows = board_of({name: learning(speed) + luck[name] for name, speed in speeds.items()})
    verdicts = {name: row.cells["sst2"].verdict for name, row in rows.items()}
    speedups = {name: board.speedup(row) for name, row in rows.items()}
    assert all(verdicts[name] == "behind" for name, each in speedups.items() if each.high < 1)
    assert (verdicts["mezo"] == "behind") == any(each.low > 1 for each in speedups.values())
    assert verdicts[max(speedups, key=lambda name: speedups[name].value)] != "behind"
    assert list(verdicts.values()).count("best") == 1


def test_intervals_hold_the_truth_about_nineteen_times_in_twenty():
    generator, held = np.random.RandomState(0), []
    for speed in np.tile([0.5, 1, 2], 40):
        luck = generator.normal(0, 0.04, (2, 8, 1)) * np.sqrt(TIMES)
        shape = SHAPES["logarithmic"]
        board, rows = board_of({"mezo": shape(1) + luck[0], "mine": shape(speed) + luck[1]})
        held.append(board.speedup(rows["mine"]).low <= speed <= board.speedup(rows["mine"]).high)
    assert 0.9 <= np.mean(held) < 1


def test_it_is_in_the_budgets_unit_and_the_other_fields_follow_from_it(tmp_path):
    for task, speed in (("sst2", 2), ("rte", 1)):
        write(tmp_path, "mezo", learning(1), task=task, **TIMED)
        for seed in range(5):  # half as many steps, at twice the price
            rows = curve(learning(speed), 48 * TIMES, seconds_per_step=1 / 48)
            write_run(tmp_path, info("mine", task, seed, settings="tuned", **TIMED), rows)
    values = [found(tmp_path, task=task)[1] for task in ("sst2", "rte", "average")]
    assert values == pytest.approx([2, 1, math.sqrt(2)], rel=0.01)
    assert found(tmp_path, "mezo", baseline="mine")[1] == pytest.approx(0.5, rel=0.01)
    cell = cells(tmp_path)["mine", "sst2"]
    for end in ("", "_low", "_high"):
        assert cell[f"speedup_seconds{end}"] == pytest.approx(cell[f"speedup{end}"])
    assert (cell["steps_to_reach"], cell["speedup_steps"]) == pytest.approx((24, 4), rel=0.01)


def test_shorter_runs_at_their_own_rates_make_the_ruler_and_read_a_fast_method(tmp_path):
    def shorter(method, share, speed):
        own = {"role": "neighbour", "share": share, "hyperparameters": {"lr": 1 / share}}
        write(tmp_path, method, learning(speed * share), **own)

    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "slow", learning(0.5))
    write(tmp_path, "mine", learning(30))
    low, value, high = found(tmp_path)
    assert high is None and low < value < 30 and "| over " in summary(tmp_path)
    assert found(tmp_path, "slow")[1] == pytest.approx(0.5) and "stand in" in summary(tmp_path)
    # At half the length, a higher rate makes the baseline twice as fast.
    shorter("mezo", 1 / 2, 1.5), shorter("mezo", 1 / 4, 2), shorter("mine", 1 / 32, 32)
    assert found(tmp_path, "slow")[1] == pytest.approx(0.25) and found(tmp_path)[
        1
    ] == pytest.approx(32, rel=0.1)
    assert "stand in" not in summary(tmp_path) and zobench.leaderboard(tmp_path).table.max() == 1


def test_the_interval_narrows_with_seeds_and_needs_three(tmp_path):
    widths = []
    for count in (2, 4, 30):
        write(tmp_path, "mezo", learning(1), range(count), noise=0.01)
        write(tmp_path, "other", learning(2), range(count), noise=0.01)
        low, _, high = found(tmp_path, "other")
        widths.append(low and high / low)
    assert widths[0] is None and widths[1] > widths[2] > 1.15 and low < 2 < high


def test_verdicts_and_who_never_gets_one(tmp_path):
    for method, speed in (("mezo", 1), ("lozo", 2.2), ("twin", 2.19)):
        write(tmp_path, method, learning(speed), noise=0.002)
    for seed in range(5):
        write(tmp_path, "closer", learning(2.17) + 0.05 * (seed - 2) * TIMES, [seed])
    write(tmp_path, "adamw", learning(4), first_order=True)
    write(tmp_path, "lucky", learning(3), settings="custom")
    verdicts = {label: cell["verdict"] for (label, _), cell in cells(tmp_path, margin=2).items()}
    assert {verdicts.pop(name) for name in ("adamw", "lucky", "zero-shot")} == {None}
    assert verdicts == {"mezo": "behind", "lozo": "best", "twin": "level", "closer": "undecided"}
    assert cells(tmp_path, margin=2)["closer", "sst2"]["more_seeds"] >= 1


RECORD = {"budget": "steps", "limit": 96, "trials": 8}


@pytest.mark.parametrize("who", ["mezo", "mine"])
@pytest.mark.parametrize(
    "doubt",
    [
        {"settings": "defaults", "command": "zobench run --suite opt --model m --seeds 1"},
        {"tuning": RECORD | {"edges": ["lr"]}},
        {"tuning": RECORD | {"limit": 40}},
        {"tuning": RECORD | {"source": "another"}},
    ],
)
def test_there_is_no_claim_unless_both_rows_are_tuned(tmp_path, who, doubt):
    for method, speed in (("mezo", 1), ("mine", 2)):
        write(tmp_path, method, learning(speed), **(doubt if method == who else {}))
    frame = zobench.leaderboard(tmp_path)
    assert frame.verdict.isna().all() and math.isnan(frame.set_index("label").speedup["mine"])
    flags = "--suite opt --model m " if "command" in doubt else ""
    assert f"zobench compare {flags}--within" in summary(tmp_path)


@pytest.mark.parametrize(("baselines", "is_fair"), [({}, False), ({"batch_size": 4}, True)])
def test_a_rival_with_a_batch_size_needs_a_baseline_that_was_tuned_in_it(
    tmp_path, baselines, is_fair
):
    write(tmp_path, "mezo", learning(1), hyperparameters=baselines)
    write(tmp_path, "mine", learning(2), hyperparameters={"batch_size": 64})
    assert (found(tmp_path)[1] is not None) == is_fair


def test_at_gives_scores_alone(tmp_path):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(2))
    cell = cells(tmp_path, at=48)["mine", "sst2"]
    assert (cell["mean"], cell["verdict"], cell["speedup"]) == (
        pytest.approx(learning(2)[8]),
        None,
        None,
    )


@pytest.mark.parametrize(("overrun", "baselines", "speed"), [(2, 1, 0.5), (1.1, 1, 1), (2, 2, 1)])
def test_steps_that_cost_more_than_their_price_are_charged(tmp_path, overrun, baselines, speed):
    priced = TIMED | {"price": {"hardware": "one CPU", "mezo": 0.01}}
    write(tmp_path, "mezo", learning(1), overrun=baselines, **priced)
    write(tmp_path, "mine", learning(1), overrun=overrun, **priced)
    assert found(tmp_path)[1] == pytest.approx(speed)
    assert cells(tmp_path)["mine", "sst2"]["mean"] == pytest.approx(learning(speed)[-1])


def test_a_fast_start_that_stalls_is_slow_except_for_an_early_target(tmp_path):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(3, ceiling=0.75))
    assert found(tmp_path)[2] < 1 and cells(tmp_path)["mine", "sst2"]["stops_short"]
    assert found(tmp_path, target=66)[1] == pytest.approx(3, rel=0.1)
    assert found(tmp_path, target=80)[1] is None and "not reached" in summary(tmp_path, target=80)
    with pytest.raises(zobench.UsageError, match="--target cannot be"):
        zobench.table(tmp_path, target=math.nan)


@pytest.mark.parametrize("status", ["diverged", "oom", "failed"])
def test_a_lost_seed_counts_against_a_method(tmp_path, status):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(1), range(4))
    rows = [] if status == "failed" else curve([0.5, 0.99], [0, 10])
    write_run(tmp_path, info("mine", seed=4, status=status, limit=96, settings="tuned"), rows)
    assert found(tmp_path)[1] < 0.8


def test_no_progress_gives_a_bound_and_against_it_there_is_no_speed_up(tmp_path):
    write(tmp_path, "mezo", learning(1))
    write(tmp_path, "mine", learning(0))
    assert found(tmp_path)[:2] == (0, pytest.approx(1 / 6)) and "| under 0.1" in summary(tmp_path)
    assert found(tmp_path, "mezo", baseline="mine") == (None, None, None)


def test_without_a_speed_up_the_last_sentence_is_still_about_the_primary_method(tmp_path):
    for method, speed in (("mezo", 0), ("conmezo", 1), ("lozo", 2)):
        write(tmp_path, method, learning(speed))
    assert "ConMeZO cannot be compared with MeZO" in summary(tmp_path)


def test_a_stored_study_is_read_at_the_rate_that_is_best_on_dev(tmp_path):
    for method, winner in (("mezo", 1.0), ("mine", 1.5)):
        for rate, speed in ((1 / 1.5, 0.7), (1.0, 1), (1.5, 1.5), (2.25, 0.3)):
            own = {"role": "run" if rate == winner else "neighbour", "study": {"length": 1}}
            write(tmp_path, method, learning(speed), hyperparameters={"lr": rate}, **own)
    for seed in range(5):  # best on test alone
        rows = curve(learning(3), 96 * TIMES, dev_score=0.5)
        own = {"role": "neighbour", "hyperparameters": {"lr": 9}, "limit": 96}
        write_run(tmp_path, info("mine", seed=seed, **own), rows)
    assert found(tmp_path)[1] == pytest.approx(1) and set(zobench.curves(tmp_path).lr) == {1.5}


def test_the_default_table_is_one_screen_on_the_same_seeds(tmp_path):
    for task in "abcdef":
        study = {"task": task, "study": {"length": 1}, "note": "A long note. " * 12}
        write(tmp_path, "mezo", learning(1), range(3), **study)
        write(tmp_path, "mezo", learning(0), [3], **study)
        for number in range(8):
            write(
                tmp_path, f"m{number}", learning(1 + number / 9), range(3), disturbed=True, **study
            )
    lines = zobench.table(tmp_path).splitlines()
    assert len(lines) <= 28 and max(map(len, lines)) <= 120 and "Disturbed" in "".join(lines)
    (line,) = (each for each in lines if "| mezo" in each)
    assert f"{100 * learning(1)[-1]:.1f} ± 0.0" in line and "lr=0.001" in line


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
    curves = zobench.curves(tmp_path, methods="mine", at=48)
    assert len(curves) == 5 * 9 and set(curves.lr) == {0.1}
    assert curves.query("seed == 0").test_score.tolist() == learning(2)[:9].tolist()
    assert set(zobench.curves(tmp_path).role) == {"run"}
    assert set(zobench.curves(tmp_path, role="trial").theta.dropna()) == {1.2, 1.3, 1.4}


def test_a_collapse_is_flagged_on_the_one_screen(tmp_path):
    write(tmp_path, "mezo", learning(1))
    for seed in range(5):
        write_run(tmp_path, info("conmezo", seed=seed, limit=96), curve([0.5, 0.82, 0.7], best=1))
    assert "Collapsed" in summary(tmp_path) and cells(tmp_path)["mezo", "sst2"]["flags"] == ""
