"""Published figures from a CSV file, and which of them may stand beside ours."""

import csv
import hashlib
import io
import math
import re
import unicodedata
from dataclasses import astuple, dataclass
from pathlib import Path

from zobench.errors import UsageError
from zobench.results import wording
from zobench.results.analysis.grouping import Group
from zobench.results.schema import NAN
from zobench.tasks.text import read_text

REQUIRED = ("model", "task", "method", "steps", "metric", "mean")
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
_SCORES = ("accuracy", "f1")
# A file's name proves nothing, so the paper is credited only for these very figures.
_CREDITS = {
    "445346c57acfa620": "the ConMeZO paper (Behric, Zhang, Li and Thekumparampil, AISTATS 2026)"
}


@dataclass(frozen=True)
class Figure:
    """One published score, as a fraction."""

    experiment: str
    model: str
    task: str
    method: str
    metric: str
    steps: float
    seeds: float
    mean: float
    std: float


@dataclass(frozen=True)
class Figures:
    figures: list[Figure]
    credit: str

    def matching(self, group: Group) -> list[Figure]:
        """The figures for the same model, task, metric and number of steps."""
        if group.info.budget != "steps":
            return []
        return [f for f in self._same_problem(group) if f.steps == group.tasks[f.task].limit]

    def why_none_match(self, group: Group) -> str:
        if not (near := self._same_problem(group)):
            return f"there is no figure for {group.info.model} on these tasks"
        steps = sorted({int(figure.steps) for figure in near if math.isfinite(figure.steps)})
        if not steps:
            return "the figures for this model and these tasks give no number of steps"
        return f"these figures need --budget steps and a --limit of {' or '.join(map(str, steps))}"

    def _same_problem(self, group: Group) -> list[Figure]:
        # A model that was loaded from a folder is known by the folder's name alone.
        model = group.info.model.lower()
        return [
            figure
            for figure in self.figures
            if model in (figure.model.lower(), figure.model.lower().rpartition("/")[2])
            and figure.task in group.tasks
            and figure.metric == group.tasks[figure.task].metric
        ]


def read_published(path: Path) -> Figures:
    """Read accuracy and F1 figures, given in percent. Rows of other metrics are passed over."""
    if not path.is_file():
        raise UsageError(f"--against {path}: no such file. Give a CSV file of published figures.")
    figures: dict[tuple[object, ...], Figure] = {}
    sources = []
    for line, record in _records(read_text(path), path):
        if record["metric"].lower() not in _SCORES:
            continue
        figure = _figure(record, f"{path}, line {line}")
        earlier = figures.setdefault((*astuple(figure)[:5], repr(figure.steps)), figure)
        if earlier.mean != figure.mean:
            raise UsageError(
                f"{path}, line {line}: a second, different figure for {figure.method} on "
                f"{figure.task}. Tell them apart in an 'experiment' column."
            )
        sources.append(record.get("source", ""))
    if not figures:
        raise UsageError(f"{path} has no row whose metric is accuracy or f1.")
    if max(figure.mean for figure in figures.values()) <= 0.01:
        raise UsageError(f"{path}: no mean is above 1. Give scores in percent: 92.8, not 0.928.")
    digest = hashlib.sha256(repr(sorted(map(repr, figures.values()))).encode()).hexdigest()
    named = wording.some(filter(None, sources), separator="; ")
    return Figures(list(figures.values()), named or _CREDITS.get(digest[:16], path.name))


def _records(text: str, path: Path) -> list[tuple[int, dict[str, str]]]:
    """The rows below the header, under whichever delimiter makes a header appear."""
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise UsageError(f"{path} is not a CSV file ({error}). Save it as CSV.") from error
        rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        for index, (_, row) in enumerate(rows):
            header = [name.lower() for name in row]
            if set(REQUIRED) <= set(header):
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise UsageError(f"{path} has two columns named {twice[0]!r}. Remove one.")
                return [
                    (n, _record(header, row, f"{path}, line {n}")) for n, row in rows[index + 1 :]
                ]
    raise UsageError(f"{path} needs a header row with the columns {', '.join(REQUIRED)}.")


def _clean(cell: str) -> str:
    """Without padding or characters that do not print, and with full-width letters as plain."""
    return wording.one_line(unicodedata.normalize("NFKC", cell)).strip()


def _record(header: list[str], row: list[str], place: str) -> dict[str, str]:
    if any(row[len(header) :]):
        raise UsageError(f"{place} has more cells than the header. Quote cells that hold commas.")
    record = dict.fromkeys(header, "") | dict(zip(header, row, strict=False))
    if not record["metric"] and record["mean"]:
        raise UsageError(f"{place} has no metric. Write accuracy or f1.")
    return record


def _figure(record: dict[str, str], place: str) -> Figure:
    for name in ("model", "task", "method", "mean"):
        if record[name].lower() in _BLANKS:
            raise UsageError(f"{place} has no {name}. Fill it in or remove the row.")
    experiment = record.get("experiment", "")
    names = (record[name].lower() for name in ("method", "metric"))
    counts = (_count(record.get(name, ""), name, place) for name in ("steps", "seeds"))
    scores = (_percent(record.get(name, ""), name, place) for name in ("mean", "std"))
    (method, metric), (steps, seeds), (mean, std) = names, counts, scores
    return Figure(
        experiment, record["model"], record["task"], method, metric, steps, seeds, mean, std
    )


def _count(text: str, name: str, place: str) -> float:
    if text.lower() in _BLANKS:
        return NAN
    # A count has no decimals, so a mark before three digits can only group thousands.
    if re.fullmatch(r"[1-9]\d{0,2}([,.'’_\s]\d{3})+([.,]00?)?", text):
        return float(re.sub(r"[.,]00?$|\D", "", text))
    value = _number(text)
    if not (value >= 0 and value.is_integer()):
        raise UsageError(f"{place}: {name} is {text!r}. Write a whole number, such as 10000.")
    return value


def _percent(text: str, name: str, place: str) -> float:
    if text.lower() in _BLANKS:
        return NAN
    value = _number(text.removesuffix("%"))
    if not 0 <= value <= 100:
        raise UsageError(f"{place}: {name} is {text!r}. Write a percentage, such as 92.8.")
    return value / 100


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return NAN
