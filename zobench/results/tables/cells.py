"""The text of a leaderboard's caption and cells."""

import math

from zobench.results import wording
from zobench.results.analysis.leaderboard import Cell, Leaderboard, MethodRow
from zobench.results.analysis.stats import Estimate
from zobench.results.measure import ABSENT, Scale
from zobench.results.run import group_by
from zobench.results.tables.markup import Best


def caption(board: Leaderboard) -> str:
    if not board.rows:
        when = "at step 0"
    elif board.view.at:
        when = f"at {board.view.at}"
    elif board.measure.score == "final":
        when = "at the end of the run"
    elif board.is_objective:
        when = "at the best evaluation"
    else:
        when = "at the step that did best on the validation (dev) data"
    most = board.seeds[None]
    uneven = any(len(cell.runs) < most for row in board.rows for cell in row.cells.values())
    spread = f"mean ± standard deviation over {'up to ' if uneven else ''}{most} seeds"
    return f"{_quantity(board)} {when}, {spread if most > 1 else 'one seed'}"


_SCORES = {"accuracy": "accuracy", "f1": "F1", "exact_match": "exact match", "reward": "reward"}
_SCORES["token_accuracy"] = "accuracy of the next token"


def _quantity(board: Leaderboard) -> str:
    if not board.scale.is_score:
        return f"{'Objective' if board.is_objective else 'Test loss'} (lower is better)"
    by_metric = group_by(board.tasks, lambda task: board.group.tasks[task].metric)
    first, *others = sorted(by_metric, key=list(_SCORES).index)
    rest = (f"{_SCORES[m]} for {wording.some(map(board.heading, by_metric[m]))}" for m in others)
    unit = "times 100" if "reward" in by_metric else "in percent"
    return f"Test {_SCORES[first]}{f' ({a})' if (a := '; '.join(rest)) else ''} {unit}"


def result(board: Leaderboard, row: MethodRow, column: str | None, mark: str = "") -> str:
    cell = row.at(column)
    if cell is None:
        return "incomplete" if column is None else "missing"
    statuses = cell.not_done if row is not board.zero_shot else {}
    remark = [f"{number} {status}" for status, number in statuses.items()]
    going = statuses.pop("unfinished", 0)
    if not math.isfinite(cell.estimate.mean) or (statuses and not (cell.finished or going)):
        return (", ".join(remark) or f"no {board.scale.name}") + mark
    text = mean_and_std(cell.estimate, board.scale) + mark
    if column is None and statuses:
        remark = [f"{sum(statuses.values())} lost"] + ([f"{going} unfinished"] if going else [])
    if cell.estimate.seeds + statuses.get("failed", 0) < board.seeds[None]:
        remark.append(f"n={cell.estimate.seeds}")
    text += f" ({', '.join(remark)})" if remark else ""
    return Best(text) if cell.best else text


def mean_and_std(value: Estimate, scale: Scale) -> str:
    mean = scale.spell(value.mean)
    if not math.isfinite(value.std):
        return mean
    return f"{mean} ± {f'{value.std:.1e}' if scale.name == 'objective' else scale.spell(value.std)}"


def interval(value: Estimate, scale: Scale, signed: bool = False) -> str:
    if math.isnan(value.low):
        return "(1 seed)" if value.seeds == 1 and math.isfinite(value.mean) else ABSENT
    return f"[{scale.spell(value.low, signed)}, {scale.spell(value.high, signed)}]"


def difference(board: Leaderboard, cell: Cell | None) -> str:
    gap = cell.difference if cell else None
    if gap is None or not math.isfinite(gap.mean):
        return ABSENT
    return f"{board.scale.spell(gap.mean, True)} {interval(gap, board.scale, True)}"


def difference_heading(board: Leaderboard, brief: bool = False) -> str:
    """For the differences in the last column."""
    baseline = board.reference.label if board.reference else board.view.baseline
    on_task = len(board.columns) > 1 and not (board.averaged or brief)
    return f"vs {baseline}" + (f" on {board.heading(board.columns[-1])}" if on_task else "")
