"""Which published figures stand for the same experiment as which of our runs."""

import math
from collections.abc import Sequence

from zobench.results.analysis.leaderboard import Leaderboard, cost
from zobench.results.analysis.published import PublishedResult
from zobench.results.analysis.selection import Point, is_spelled, read_at
from zobench.results.analysis.stats import Estimate, estimate
from zobench.results.measure import Measure
from zobench.results.run import Run

Pair = tuple[PublishedResult, dict[str, Estimate]]
"""A figure, and by row label what our runs of that experiment give."""


def pair_with(board: Leaderboard, figures: Sequence[PublishedResult]) -> list[Pair]:
    """The figures that these runs could be set beside, whether or not their method was run."""
    pairs = []
    for figure in same_problem(board, figures):
        runs = [run for run in board.whole_runs if run.info.task == figure.task]
        if runs and _suits_budget(figure, runs) and not unmet(figure, runs[0], of_method=False):
            pairs.append((figure, _ours(board, figure, runs)))
    return pairs


def same_problem(board: Leaderboard, figures: Sequence[PublishedResult]) -> list[PublishedResult]:
    # A model that was loaded from a folder is known by the folder's name alone.
    model, tasks = board.group.info.model.lower(), board.group.tasks
    return [
        figure
        for figure in figures
        if model in (figure.model.lower(), figure.model.lower().rpartition("/")[2])
        and figure.task in tasks
        and (figure.metric == tasks[figure.task].metric or not figure.is_score)
    ]


def unmet(figure: PublishedResult, run: Run, of_method: bool = True) -> list[str]:
    """The figure's requirements that the run's suite keys, or hyperparameters, contradict."""
    known = run.info.config | (run.info.hyperparameters if of_method else {})
    return [
        condition
        for condition in figure.requires.split()
        for key, _, allowed in [condition.partition("=")]
        if key in known and not any(is_spelled(known[key], each) for each in allowed.split("|"))
    ]


def _suits_budget(figure: PublishedResult, runs: list[Run]) -> bool:
    info = runs[0].info
    if not figure.is_score:
        return True
    if figure.reading == "wallclock":
        # The time is known only as what the suite's steps take, and a --limit may have cut it.
        longest = max(run.last("step") for run in runs)
        return info.is_timed and 2 * longest >= info.config.get("steps", math.inf)
    evaluated_there = any(figure.steps in run.curve["step"] for run in runs)
    return info.budget == "steps" and (info.limit == figure.steps or evaluated_there)


def _ours(board: Leaderboard, figure: PublishedResult, runs: list[Run]) -> dict[str, Estimate]:
    whole, found = {run.info.run_id: run for run in runs}, {}
    for row in board.rows:
        if row.method != figure.method or figure.task not in row.cells:
            continue
        own = [whole[run.info.run_id] for run in row.cells[figure.task].runs]
        if not unmet(figure, own[0]):
            found[row.label] = _measured(figure, own, board.measure)
    return found


def _measured(figure: PublishedResult, runs: list[Run], measure: Measure) -> Estimate:
    if not figure.is_score:
        spent = cost(runs)
        return Estimate(spent.peak_mib if figure.metric == "peak_mib" else spent.ms_per_step / 1000)
    if figure.reading == "at-step" or figure.steps < runs[0].info.limit:
        best = figure.reading == "best" and measure.score == "best"
        runs, measure = (
            [read_at(run, Point("steps", figure.steps), best) for run in runs],
            Measure(),
        )
    values = {run.info.seed: run.result(measure) for run in runs if run.info.status != "unfinished"}
    return estimate([{seed: value for seed, value in values.items() if not math.isnan(value)}])
