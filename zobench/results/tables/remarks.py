"""What a reader must know before trusting a leaderboard."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from zobench.budgets import BUDGETS
from zobench.estimators.validation import MOST_PROBE_DRIFT, MOST_SLOPE_NOISE
from zobench.results import trials, wording
from zobench.results.analysis.grouping import Group
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow, generated_tokens
from zobench.results.run import Run, group_by
from zobench.results.schema import NAN
from zobench.suites.keys import keys_where

LEAST_UPDATE_SHARE = 0.5
_COLLAPSE = 0.05  # of score
IDLE_CURVATURE = 1.25  # the largest h over the smallest
_UNSTEADY = 1.25  # the largest figure over the smallest, among runs that should be alike

NamedSets = Iterable[tuple[str, Iterable[Run]]]


def _curvature_idle(run: Run) -> bool:
    if not any("h_min" in text for text in run.curve["diagnostics"]):
        return False
    spreads = run.diagnostic("h_max") / run.diagnostic("h_min")
    spreads = spreads[~np.isnan(spreads)]
    return run.last("step") > 0 and len(spreads) > 0 and spreads.max() <= IDLE_CURVATURE


def _last_diagnostic(run: Run, name: str) -> float:
    return (
        run.diagnostic(name)[-1] if any(name in each for each in run.curve["diagnostics"]) else NAN
    )


def _steps(run: Run) -> float:
    return run.last("step") if run.info.status == "done" else NAN


def _collapsed(run: Run) -> bool:
    """It ended far below its best checkpoint, by more than the dev rows' own noise."""
    if run.info.status != "done":
        return False
    if run.is_objective:
        start, best = run.zero_shot("dev_loss"), run.selected("dev_loss")
        return run.last("dev_loss") - best > abs(start - best) / 4 > 0
    least = max(_COLLAPSE, 1 / math.sqrt(run.info.dev_rows or math.inf))
    return run.selected("dev_score") - run.last("dev_score") > least


# A short name for CSV and JSON -> which runs it applies to, and what it means.
FLAGS: dict[str, tuple[Callable[[Run], bool], str]] = {
    "disturbed": (
        lambda run: run.info.disturbed,
        "Disturbed: other load shared the device, so the timing is unreliable",
    ),
    "lost-updates": (
        lambda run: run.info.update_share < LEAST_UPDATE_SHARE,
        "In half precision, less than half of the intended update reached the weights",
    ),
    "probe-drift": (
        lambda run: run.info.probe_drift > MOST_PROBE_DRIFT,
        f"In half precision, the probes alone made the weights drift by over {MOST_PROBE_DRIFT:.0%}"
        ", which changes scores even at a rate of 0 (rounding=exact avoids it)",
    ),
    "noisy-slopes": (
        lambda run: run.info.slope_noise > MOST_SLOPE_NOISE,
        f"Over {MOST_SLOPE_NOISE:.0%} of each slope is noise, which a larger eps or float32 avoids",
    ),
    "never-moved": (
        lambda run: run.info.never_moved,
        "The weights never moved, so this is the zero-shot result",
    ),
    "own-passes": (
        lambda run: run.info.backend == "torch" and not run.info.first_order,
        "Does not use the shared kernels, so its wall-clock also measures its implementation, and "
        "the rounding setting does not reach it",
    ),
    "idle-curvature": (
        _curvature_idle,
        "The curvature estimate h stayed nearly uniform, so these runs are really MeZO, at a rate "
        "that may fall",
    ),
    "idle-direction": (
        lambda run: _last_diagnostic(run, "direction_change") < 0.01,
        "The direction that LOREN learns moved by under 1%, so it stayed a random one",
    ),
    "no-linear-layers": (
        lambda run: _last_diagnostic(run, "linear_layers") == 0,
        "No trained tensor is the weight of a linear layer, so these runs are really MeZO",
    ),
    "collapsed": (
        _collapsed,
        "Collapsed: the run ended far below its best checkpoint, so its rate is likely too high",
    ),
    "tuning-edge": (
        lambda run: trials.on_an_edge(run.info),
        "The tuned setting lay at an edge of the search, so a better one may lie beyond",
    ),
    "tuned-for-other-length": (
        lambda run: trials.tuned_for_other_length(run.info, _steps(run)),
        "The settings were tuned for runs over twice as long or short as these",
    ),
    "tuned-for-other-source": (
        lambda run: trials.tuned_for_other_source(run.info),
        "The settings were tuned for another version of the method's source code",
    ),
    "mostly-warm-up": (
        lambda run: trials.mostly_warm_up(run.info, _steps(run)),
        "Most of the run lay inside warmup_steps, before the momentum has its full decay",
    ),
}
_MINOR_FLAGS = ("idle-curvature", "idle-direction", "own-passes")


def flags(runs: list[Run]) -> list[str]:
    return [name for name, (applies, _) in FLAGS.items() if any(map(applies, runs))]


def grave_flags(board: Leaderboard) -> Iterator[str]:
    """The flags that apply to a third or more of some row's runs."""
    for name, (applies, meaning) in FLAGS.items():
        rows = [row for row in board.rows if 3 * sum(map(applies, row.runs)) >= len(row.runs)]
        if rows and name not in _MINOR_FLAGS:
            who = wording.some((row.label for row in rows), 4)
            yield f"{meaning} ({'all' if 1 < len(rows) == len(board.rows) else who})."


def apart(group: Group) -> list[str]:
    reason = group.apart_because
    return [f"Kept apart from other results, which differ in: {reason}."] if reason else []


def overruns(board: Leaderboard) -> Iterator[str]:
    for row in board.rows:
        if factors := [cell.overrun for cell in row.cells.values() if cell.overrun != 1]:
            yield (
                f"Real steps of {row.label} cost {wording.span(factors)} times their price, and "
                "are charged for that."
            )


def footnotes(board: Leaderboard) -> tuple[dict[str, str], list[str]]:
    """The marks after each row's label, and the numbered notes that they point to."""
    marks = {row.label: "" for row in board.rows}
    notes: list[str] = []
    for applies, meaning in FLAGS.values():
        hit = {row: runs for row in board.rows if (runs := list(filter(applies, row.runs)))}
        if hit:
            mark = f"[{len(notes) + 1}]"
            for row in hit:
                marks[row.label] += f" {mark}"
            places = (_where(row, runs) for row, runs in hit.items())
            notes.append(f"{mark} {meaning}: {wording.some(places, separator='; ')}.")
    return marks, notes


def remarks(board: Leaderboard, brief: bool = False) -> Iterator[str]:
    """``brief`` leaves out what a paper says in its text."""
    cells = [cell for row in board.rows for cell in row.cells.values()]
    if any(cell.estimate.seeds in (1, 2) for cell in cells):
        yield "Too few seeds: a speed-up's interval and a verdict need three."
    yield from readings(board)
    yield from unsteady_seeds(board)
    yield from failed_run_notes(board)
    yield from overruns(board)
    if any(row.first_order for row in board.rows) and not brief:
        yield "First-order rows use gradients. They are references, and never count as the best."
    if board.rows:
        yield _settings(board) + _tuning(board)
    protocol = board.group.info.protocol
    if options := sorted(keys_where("opt_in") & protocol.keys()):
        yield f"Run with {wording.settings(protocol, options)}."
    if board.swept:
        each = (f"{board.view.names.method(m)} {count}" for m, count in board.swept.items())
        yield f"Of several settings, each task shows the best on dev: {wording.some(each, 20)}."
    by_task = sorted((run.info for run in board.runs), key=lambda info: info.task)
    if not brief and (sizes := wording.sample_sizes(by_task)):
        yield f"Rows (train/dev/test): {sizes}."
    if counts := {r.label: n for r in board.rows if (n := generated_tokens(r.runs)) > 0}:
        each = (f"{label} {count:,.0f}" for label, count in counts.items())
        yield f"Tokens generated in a run's training: {wording.some(each, 20)}."
    if board.group.info.price:
        yield f"Seconds are counted at prices that were measured on {board.group.info.timed_on}."
    if board.group.hardware and (not brief or board.group.info.is_timed):
        yield f"Hardware: {wording.some(board.group.hardware, separator='; ')}."
    yield from warnings(board, most=3)
    yield from sorted({run.info.note for run in board.runs} - {""})


def failed_run_notes(board: Leaderboard) -> Iterator[str]:
    """About runs that are missing, or did not end well."""
    cells = [cell for row in board.rows for cell in row.cells.values()]
    if any("unfinished" in cell.not_done for cell in cells):
        yield "Unfinished runs count with what they have so far, in means but not in verdicts."
    if any(cell.broke_down for cell in cells):
        yield (
            "A cell with a diverged or oom (out of memory) seed has no mean and ranks last."
            if not board.scale.is_score
            else "A diverged or oom (out of memory) seed counts as a score of 0."
        )
    if failed := [run for run in board.runs if run.info.status == "failed"]:
        causes = (run.info.error.strip().partition("\n")[0][:160].rstrip(".") for run in failed)
        yield (
            f"{wording.count(len(failed), 'run')} failed and gave no result "
            f"({wording.some((c or 'cause unknown' for c in causes), 2, '; ')}). "
            "Speed-ups and verdicts count that against the method. The same command retries them."
        )
    if board.averaged and any(row.average is None for row in board.rows):
        yield "A row without a result on every task has no average: it would not be comparable."


def warnings(board: Leaderboard, most: int) -> Iterator[str]:
    said = group_by(
        ((text, run.info.method) for run in board.runs for text in run.info.warnings),
        lambda pair: str(pair[0]),
    )
    for text, pairs in list(said.items())[:most]:
        yield f"Warning ({wording.some((method for _, method in pairs), 3)}): {text}"
    if len(said) > most:
        yield f"The warnings column of the results holds {len(said) - most} more."


def _settings(board: Leaderboard) -> str:
    kinds = group_by(board.rows, lambda row: row.settings)
    if len(kinds) == 1:
        return f"Settings: {next(iter(kinds))}."
    parts = (f"{kind} for {wording.some((r.label for r in kinds[kind]), 20)}" for kind in kinds)
    return f"Settings: {'; '.join(parts)}."


def _tuning(board: Leaderboard) -> str:
    tuned = [run.info for run in board.runs if run.info.settings == "tuned"]
    records = [info.tuning for info in tuned if info.tuning]
    text = ""
    for budget, own in group_by(records, lambda record: record["budget"]).items():
        trials, limits = (wording.span(each[key] for each in own) for key in ("trials", "limit"))
        text += f" Tuning: {trials} trials of {limits} {BUDGETS[budget].unit} for each."
    for task, infos in group_by((info for info in tuned if info.tuning), lambda i: i.task).items():
        counts = {info.method: info.tuning["trials"] for info in infos}
        if len(set(counts.values())) > 1:
            each = wording.some((f"{method} had {n}" for method, n in counts.items()), 20)
            text += f" Tuning was unequal on {task}: {each} trials."
    if len(records) < len(tuned):
        text += f" How {'the others' if records else 'they'} were tuned was not recorded."
    return text


def readings(board: Leaderboard) -> Iterator[str]:
    if older := [r for r in board.runs if r.info.status == "done" and _lacks_loss(board, r)]:
        yield f"Left out: {wording.count(len(older), 'run')} stored in format 1, without test loss."
    if (point := board.view.at) is None:
        return
    runs = [run for run in board.runs if run.info.status == "done"]
    spent = [run.last(point.column) for run in runs if run.last("step") > 0]
    if spent and wording.span(spent) != wording.amount(point.amount):
        unit = BUDGETS[point.budget].unit
        yield f"Each run is read at its last evaluation by then: {wording.span(spent)} {unit}."
    if missing := len(runs) - len(spent):
        yield f"Left out: {wording.count(missing, 'run')} that ended sooner or had no evaluation."


def unsteady_seeds(board: Leaderboard) -> Iterator[str]:
    by_cell = (
        (f"{row.label} on {board.view.names.task(task)}", cell.finished)
        for row in board.rows
        for task, cell in row.cells.items()
    )
    return unsteady_speed(by_cell if board.group.info.is_measured else (), "seeds")


def unsteady_speed(alike: NamedSets, between: str) -> Iterator[str]:
    """A busy host can slow a virtual machine without any load that a run could see.

    ``alike`` has the sets of runs that should be equally fast, each with its name.
    """
    where, ratio = _widest_ratio(alike, lambda run: run.seconds_per_forward)
    if ratio > _UNSTEADY:
        yield (
            f"The speed differed between {between} by up to {ratio:.1f} times ({where}), which "
            "adds noise. A shared machine is the usual cause."
        )


def _widest_ratio(alike: NamedSets, figure: Callable[[Run], float]) -> tuple[str, float]:
    ratios = [
        (name, max(values) / min(values))
        for name, runs in alike
        if (values := [value for value in map(figure, runs) if value > 0])
    ]
    return max(ratios, key=lambda pair: pair[1], default=("", 1.0))


def _lacks_loss(board: Leaderboard, run: Run) -> bool:
    return board.scale.name == "loss" and math.isnan(run.last("test_loss"))


def _where(row: MethodRow, runs: list[Run]) -> str:
    if len(runs) == len(row.runs):
        return f"{row.label} (every run)"
    tasks = wording.some(run.info.task for run in runs)
    return f"{row.label} ({wording.count(len(runs), 'run')} on {tasks})"
