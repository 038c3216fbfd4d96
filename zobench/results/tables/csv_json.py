"""CSV and JSON: one flat record for each cell, with scores as fractions."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

from zobench.budgets import AXES
from zobench.results.analysis.grouping import Group
from zobench.results.analysis.leaderboard import (
    Cell,
    Leaderboard,
    MethodRow,
    cost,
    generated_tokens,
)
from zobench.results.analysis.pairing import pair_with
from zobench.results.analysis.published import PublishedResults
from zobench.results.analysis.speedup import Speedup
from zobench.results.analysis.stats import Estimate
from zobench.results.tables import conclusion, remarks, speedups
from zobench.results.trials import ranked
from zobench.results.wording import one_line

Record = dict[str, Any]


def leaderboard_records(board: Leaderboard, against: PublishedResults | None) -> Record:
    cells = [
        _cell(board, row, column)
        for row in [*board.rows, board.zero_shot]
        for column in board.columns
    ]
    if against is not None and board.scale.is_score:
        blank = dict.fromkeys(cells[0])
        cells += [
            blank
            | {"kind": "published", "method": figure.method, "task": figure.task}
            | {"label": f"{figure.method} (published, {figure.experiment or 'quoted'})"}
            | {"metric": figure.metric, "limit": figure.steps, "mean": figure.mean}
            | {"std": figure.std, "seeds": figure.seeds, "source": against.credit}
            | {"ours": next((ours.mean for ours in beside.values()), None)}
            for figure, beside in pair_with(board, against.figures)
            if figure.is_score
        ]
    notes = [*remarks.footnotes(board)[1], *remarks.remarks(board)]
    measure = {
        "score": board.measure.score,
        "compared": board.scale.name,
        "margin": board.margin,
        "at": str(board.view.at or ""),
        "baseline": board.reference.label if board.reference else None,
    }
    verdict = {"verdict": " ".join(conclusion.conclusions(board)), "answer": ""}
    if board.has_speedups:
        verdict["answer"] = " ".join(speedups.sentences(board))
    notes += speedups.notes(board)
    return _table(board.group, cells, notes) | measure | verdict


def tuning_records(group: Group) -> Record:
    cells = [
        {"kind": "trial", "task": task, "method": method, "limit": trial.runs[0].info.limit}
        | {"hyperparameters": trial.hyperparameters, "select_by": trial.select_by}
        | {"value": trial.value, "rank": rank, "seeds": len(trial.runs)}
        for (task, method), trials in ranked(group.runs).items()
        for rank, trial in enumerate(trials, 1)
    ]
    return _table(group, cells, sorted({run.info.note for run in group.runs} - {""}))


def to_json(tables: Sequence[Record]) -> str:
    return json.dumps({"tables": _rounded(tables)}, indent=1, allow_nan=False) + "\n"


def lines_of(tables: Sequence[Record], nulls: bool = True) -> list[Record]:
    """Each cell with what its table says of itself."""
    shared = (
        "suite",
        "model",
        "budget",
        "score",
        "apart_because",
        "note",
        "compared",
        "margin",
        "at",
        "baseline",
    )
    return [
        {"table": number}
        | {key: table[key] for key in shared[:3]}
        | cell
        | {key: table[key] for key in shared[3:] if key in table}
        for number, table in enumerate(_rounded(tables, nulls), 1)
        for cell in table["cells"]
    ]


def to_csv(tables: Sequence[Record]) -> str:
    lines, out = lines_of(tables), io.StringIO()
    writer = csv.DictWriter(out, list(lines[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _spreadsheet(value) for key, value in line.items()} for line in lines)
    return out.getvalue()


def _table(group: Group, cells: list[Record], notes: list[str]) -> Record:
    info = group.info
    return {
        "title": group.title,
        "suite": info.suite,
        "model": info.model,
        "budget": info.budget,
        "protocol": info.protocol,
        "apart_because": group.apart_because,
        "note": " ".join(sorted({run.info.note for run in group.runs} - {""})),
        "remarks": notes,
        "cells": cells,
    }


def _cell(board: Leaderboard, row: MethodRow, task: str | None) -> Record:
    trained = row is not board.zero_shot
    cell = row.at(task) or Cell([], [], board.scale)
    runs = cell.runs if trained else []
    value, gap = cell.estimate, cell.difference or Estimate()
    info = board.group.tasks[task] if task is not None else None
    faster = board.speedup(row, task) if trained else Speedup()
    margin = board.scale.merit_of_margin(board.margin)
    statuses = [run.info.status for run in runs]
    return {
        "kind": "method" if trained else "zero-shot",
        "method": row.method or row.label,
        "label": row.label,
        "task": "average" if task is None else task,
        "is_average": task is None,
        "metric": info.metric if info else None,
        "limit": info.limit if info else None,
        "mean": value.mean,
        "std": value.std,
        "low": value.low,
        "high": value.high,
        "seeds": value.seeds,
        "best": cell.best,
        "tied_with_best": cell.verdict not in (None, "behind"),
        "difference": gap.mean,
        "difference_low": gap.low,
        "difference_high": gap.high,
        **{status: statuses.count(status) for status in ("done", "diverged", "oom", "failed")},
        **asdict(cost(runs)),
        **_reach(board, row, task, faster),
        "first_order": trained and row.first_order,
        "experimental": trained and row.experimental,
        "settings": "/".join(sorted({run.info.settings for run in runs})),
        "hyperparameters": runs[0].info.hyperparameters if runs and info else None,
        "flags": " ".join(remarks.flags(runs)),
        "hardware": "; ".join(sorted({run.info.hardware for run in runs} - {""})),
        "source": "measured",
        "verdict": cell.verdict,
        "unfinished": statuses.count("unfinished"),
        "ours": None,
        "more_seeds": cell.more_seeds,
        "tuning": runs[0].info.tuning or None if runs and info else None,
        "speedup": faster.value,
        "speedup_low": faster.low,
        "speedup_high": faster.high,
        "speedup_covers": "rate and seeds" if faster.seeds else "",
        "stops_short": faster.high < 1 and -math.log(faster.value) * faster.gain > margin,
        "generated_tokens": generated_tokens(runs),
        "overrun": cell.overrun,
    }


def _reach(board: Leaderboard, row: MethodRow, task: str | None, faster: Speedup) -> Record:
    """The speed-up again, as each of the three costs."""
    fields: Record = {"target": None, "target_column": None, "reach": ""}
    found = dict.fromkeys(AXES, (math.nan, math.nan))
    if task and faster.logs and board.reference:
        column, found = board.curve_column(task), speedups.reach(board, row, task)
        ends = [run.late_mean(column) for run in board.reference.cells[task].finished]
        target = fmean(ends or [math.nan]) if board.target is None else board.target
        outcome = "reached" if faster.value >= faster.baseline_share else "not reached"
        fields = {"target": target, "target_column": column, "reach": outcome}
    for axis, (spent, ratio) in found.items():
        low, high = faster.low / faster.value, faster.high / faster.value
        fields |= {f"{axis}_to_reach": spent, f"speedup_{axis}": ratio}
        fields |= {f"speedup_{axis}_low": ratio * low, f"speedup_{axis}_high": ratio * high}
        fields[f"{axis}_to_reach_low"] = spent / high
        fields[f"{axis}_to_reach_high"] = spent / low if low else math.inf
    return fields


def _rounded(value: Any, nulls: bool = True) -> Any:
    """Ten digits, so that output does not hang on the last bit of a sum. NaN may become null."""
    if isinstance(value, dict):
        return {key: _rounded(item, nulls) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item, nulls) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) or not nulls else None
    return value


def _spreadsheet(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, dict):
        return json.dumps(value, sort_keys=True)
    if not isinstance(value, str):
        return value
    text = one_line(value)
    return "'" + text if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text
