"""Published figures from a CSV file."""

import math
import re
import unicodedata
from dataclasses import astuple, dataclass, replace
from pathlib import Path

from zobench.errors import UsageError
from zobench.results import wording
from zobench.results.schema import NAN
from zobench.tasks.readers.delimited import header_and_rows
from zobench.tasks.text import read_text

REQUIRED = ("model", "task", "method", "steps", "metric", "mean")
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
_SCORES = ("accuracy", "f1")
_COSTS = ("seconds_per_step", "peak_mib")
_READINGS = ("best", "at-step", "wallclock")
PAPER = Path(__file__).parents[1] / "conmezo-paper.csv"
_PAPER_CREDIT = "the ConMeZO paper (Behric, Zhang, Li and Thekumparampil, AISTATS 2026)"


@dataclass(frozen=True)
class PublishedResult:
    """One published score, as a fraction, or cost."""

    experiment: str
    model: str
    task: str
    method: str
    metric: str
    steps: float
    seeds: float
    mean: float
    std: float
    reading: str = "best"
    """Best on dev in ``steps`` steps, the score ``at-step``, or best under equal ``wallclock``."""
    requires: str = ""
    """What defines the experiment, as in ``warmup_steps=0 rank=1|2``."""

    @property
    def is_score(self) -> bool:
        return self.metric in _SCORES

    @property
    def place(self) -> tuple[object, ...]:
        return (*astuple(self)[:5], repr(self.steps))


@dataclass(frozen=True)
class PublishedResults:
    figures: list[PublishedResult]
    credit: str


def read_published(path: Path) -> PublishedResults:
    """``paper`` stands for the ConMeZO paper's figures."""
    papers, _ = _read(PAPER)
    if str(path) == "paper" and not path.is_file():
        return PublishedResults(list(papers.values()), _PAPER_CREDIT)
    if not path.is_file():
        raise UsageError(f"--against {path}: no such file. Give a CSV file of figures, or `paper`.")
    figures, credit = _read(path)
    known = [(figure, papers[place]) for place, figure in figures.items() if place in papers]
    # A file's name proves nothing, so the paper is credited only for its very figures.
    if sum(ours.mean == theirs.mean for ours, theirs in known) == len(figures):
        credit = credit or _PAPER_CREDIT
    # A copy of them that does not say what each experiment is still means the same experiments.
    figures |= {
        ours.place: replace(ours, reading=theirs.reading, requires=theirs.requires)
        for ours, theirs in known
        if not ours.requires and ours.reading == "best"
    }
    return PublishedResults(list(figures.values()), credit or path.name)


def _read(path: Path) -> tuple[dict[tuple[object, ...], PublishedResult], str]:
    """Scores, given in percent, and costs. Rows of other metrics are passed over."""
    figures: dict[tuple[object, ...], PublishedResult] = {}
    sources = []
    for line, record in _records(read_text(path), path):
        if record["metric"].lower() not in _SCORES + _COSTS:
            continue
        figure = _figure(record, f"{path}, line {line}")
        if figures.setdefault(figure.place, figure).mean != figure.mean:
            raise UsageError(
                f"{path}, line {line}: a second, different figure for {figure.method} on "
                f"{figure.task}. Tell them apart in an 'experiment' column."
            )
        sources.append(record.get("source", ""))
    if not figures:
        raise UsageError(f"{path} has no row whose metric is accuracy or f1.")
    if max((each.mean for each in figures.values() if each.is_score), default=1) <= 0.01:
        raise UsageError(f"{path}: no mean is above 1. Give scores in percent: 92.8, not 0.928.")
    return figures, wording.some(filter(None, sources), separator="; ")


def _records(text: str, path: Path) -> list[tuple[int, dict[str, str]]]:
    found = header_and_rows(text, str(path), {name: (name,) for name in REQUIRED})
    (_, names), *rows = ((line, list(map(_clean, cells))) for line, cells in found)
    header = [name.lower() for name in names]
    if not set(REQUIRED) <= set(header):
        raise UsageError(f"{path} needs a header row with the columns {', '.join(REQUIRED)}.")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise UsageError(f"{path} has two columns named {twice[0]!r}. Remove one.")
    return [
        (line, _record(header, row, f"{path}, line {line}"))
        for line, row in rows
        if any(row) and not row[0].startswith("#")
    ]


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


def _figure(record: dict[str, str], place: str) -> PublishedResult:
    for name in ("model", "task", "method", "mean"):
        if record[name].lower() in _BLANKS:
            raise UsageError(f"{place} has no {name}. Fill it in or remove the row.")
    experiment = record.get("experiment", "")
    names = (record[name].lower() for name in ("method", "metric"))
    counts = (_count(record.get(name, ""), name, place) for name in ("steps", "seeds"))
    read = {"seconds_per_step": _amount, "peak_mib": _mebibytes}.get(
        record["metric"].lower(), _percent
    )
    scores = (read(record.get(name, ""), name, place) for name in ("mean", "std"))
    (method, metric), (steps, seeds), (mean, std) = names, counts, scores
    reading, requires = record.get("reading", "").lower() or "best", record.get("requires", "")
    if reading not in _READINGS:
        raise UsageError(f"{place}: reading is {reading!r}. Write one of {', '.join(_READINGS)}.")
    if not all("=" in condition for condition in requires.split()):
        raise UsageError(f"{place}: requires is {requires!r}. Write it like: lr=1e-6 rank=1|2")
    problem = (experiment, record["model"], record["task"], method, metric)
    return PublishedResult(*problem, steps, seeds, mean, std, reading, requires)


def _count(text: str, name: str, place: str) -> float:
    if text.lower() in _BLANKS:
        return NAN
    if grouped := _thousands(text):
        return grouped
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


def _thousands(text: str) -> float | None:
    """For what has no three decimals, where a mark before three digits can only group thousands."""
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}([,.'’_\s]\d{3})+([.,]00?)?", text)
    return float(re.sub(r"[.,]00?$|\D", "", text)) if is_grouped else None


def _amount(text: str, name: str, place: str) -> float:
    if text.lower() not in _BLANKS and not 0 <= _number(text) < math.inf:
        raise UsageError(f"{place}: {name} is {text!r}. Write a plain number.")
    return _number(text)


def _mebibytes(text: str, name: str, place: str) -> float:
    return _thousands(text) or _amount(text, name, place)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return NAN
