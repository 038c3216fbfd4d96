"""Published figures beside ours."""

import math
from collections.abc import Iterator

from zobench.results import wording
from zobench.results.analysis.leaderboard import Leaderboard
from zobench.results.analysis.pairing import Pair, pair_with, same_problem, unmet
from zobench.results.analysis.published import PublishedResult, PublishedResults
from zobench.results.analysis.stats import Estimate
from zobench.results.measure import ABSENT, SCORE
from zobench.results.run import group_by
from zobench.results.tables import cells
from zobench.results.tables.markup import Table

_COSTS = {"seconds_per_step": "seconds a step", "peak_mib": "peak MiB"}


def beside_published(board: Leaderboard, against: PublishedResults) -> Iterator[Table]:
    pairs = pair_with(board, against.figures)
    scores = [pair for pair in pairs if pair[0].is_score and board.scale.is_score]
    table = _table(board, f"Published figures beside ours. Source: {against.credit}", scores)
    if scores:
        table.notes = [
            "Published figures are quoted, not measured here. Model, task, metric and steps match, "
            "and ours are read as theirs were; samples, seeds and tuning may differ.",
            *_other_experiments(board, scores),
        ]
    else:
        table.notes = [f"None is shown: {_why_none(board, against)}."]
    yield table
    if costs := [pair for pair in pairs if not pair[0].is_score and pair[1]]:
        table = _table(board, f"Published costs beside ours. Source: {against.credit}", costs)
        hardware = wording.some(board.group.timed_on, separator="; ")
        table.notes = [f"Ours are from {hardware}. They compare only if that is the source's too."]
        yield table


def _table(board: Leaderboard, caption: str, pairs: list[Pair]) -> Table:
    tasks = sorted({figure.task for figure, _ in pairs})
    table = Table(caption, ["method", "experiment"], labels=2, cuts=range(2, 2 + 2 * len(tasks), 2))
    table.header += [
        f"{board.heading(t)}: {whose}" for t in tasks for whose in ("ours", "published")
    ]
    ordered = sorted(pairs, key=lambda p: (p[0].method, p[0].experiment, p[0].metric, p[0].steps))
    lines = group_by(ordered, lambda pair: (pair[0].method, _experiment(pair[0])))
    for (method, experiment), own in lines.items():
        by_task = {figure.task: (figure, ours) for figure, ours in own}
        labels = dict.fromkeys(label for _, ours in own for label in ours)
        for label in labels or [board.view.names.method(method)]:
            line = [label, experiment]
            for task in tasks:
                line += _two_cells(*by_task[task], label) if task in by_task else [ABSENT] * 2
            table.rows.append(line)
    return table


def _experiment(figure: PublishedResult) -> str:
    name = figure.experiment or "quoted"
    if not figure.is_score:
        return f"{name}, {_COSTS[figure.metric]}"
    if figure.reading == "wallclock":
        return name
    steps = wording.amount(figure.steps)
    return f"{name}, at step {steps}" if figure.reading == "at-step" else f"{name}, {steps} steps"


def _two_cells(figure: PublishedResult, ours: dict[str, Estimate], label: str) -> list[str]:
    def spelled(value: Estimate) -> str:
        return cells.mean_and_std(value, SCORE) if figure.is_score else wording.amount(value.mean)

    theirs = spelled(Estimate(figure.mean, figure.std))
    return [spelled(ours[label]) if label in ours else "not run", theirs]


def _other_experiments(board: Leaderboard, pairs: list[Pair]) -> list[str]:
    needs = {
        f"{figure.experiment or figure.method} needs {' '.join(missing)}": None
        for figure, ours in pairs
        for run in board.runs
        if not ours and (run.info.method, run.info.task) == (figure.method, figure.task)
        if (missing := unmet(figure, run))
    }
    return [f"Not run as published: {wording.some(needs, separator='; ')}."] if needs else []


def _why_none(board: Leaderboard, against: PublishedResults) -> str:
    if not board.scale.is_score:
        return "published figures are scores, and this table is not"
    if not (near := [each for each in same_problem(board, against.figures) if each.is_score]):
        return f"there is no figure for {board.group.info.model} on these tasks"
    missing = [unmet(figure, board.runs[0], of_method=False) for figure in near]
    if all(missing):
        fewest = min(missing, key=len)
        return f"these figures need {' '.join(fewest)}"
    steps = sorted({int(figure.steps) for figure in near if math.isfinite(figure.steps)})
    if not steps:
        return "the figures for this model and these tasks give no number of steps"
    return f"these figures need --budget steps and an evaluation at {' or '.join(map(str, steps))}"
