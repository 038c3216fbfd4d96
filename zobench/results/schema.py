"""The columns of a result file: one file per run, one row per evaluation."""

import copy
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal

from zobench.budgets import BUDGETS, BudgetName

FORMAT_VERSION = 4

Status = Literal["done", "diverged", "oom", "failed", "unfinished"]
Role = Literal["run", "trial", "neighbour", "scout"]
Metric = Literal["accuracy", "f1", "exact_match", "reward", "token_accuracy", "objective"]
NAN = float("nan")


def _harmless(default: Any) -> Any:
    """A column that labels a run, follows from other columns, or says how the run went."""
    return field(default_factory=lambda: copy.copy(default), metadata={"harmless": True})


@dataclass
class Evaluation:
    """One point of a learning curve. What was not measured is NaN."""

    step: int = 0
    forwards: float = 0.0
    train_seconds: float = 0.0
    train_loss: float = NAN
    """Mean minibatch loss since the previous evaluation."""
    dev_loss: float = NAN
    dev_score: float = NAN
    test_score: float = NAN
    selected: bool = False
    """Best on dev. True on one row of each run that was evaluated at all."""
    diagnostics: dict[str, float] = field(default_factory=dict)
    test_loss: float = NAN
    generated_tokens: int = 0
    """In training, so far."""


@dataclass
class RunInfo:
    """What is the same on every row of a run. Dicts and lists are stored as JSON text.

    A column is part of the run's identity, unless it is declared harmless.
    """

    run_id: str = field(metadata={"harmless": True})
    suite: str
    model: str
    """A Hub id, or the last part of a folder's path."""
    task: str
    method: str
    seed: int
    budget: BudgetName
    limit: float
    status: Status = _harmless("done")
    error: str = _harmless("")
    role: Role = "run"
    """Trials belong to tuning: they have no test scores and never enter a leaderboard.

    Scouts are the trials with which a study finds a rate. Neighbours are a study's shorter runs,
    and in formats 2 and 3 its runs at other rates.
    """
    metric: Metric = _harmless("accuracy")
    """``objective`` tasks have no scores: their result is ``dev_loss``, and lower is better."""
    settings: Literal["defaults", "tuned", "custom"] = "defaults"
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    protocol: dict[str, Any] = field(default_factory=dict)
    """The suite keys that must agree for runs to share a table."""
    config: dict[str, Any] = _harmless({})
    """The resolved configuration."""
    model_fingerprint: str = ""
    task_fingerprint: str = ""
    """Of the task's declaration and all its rows: the same for every seed."""
    data_fingerprint: str = ""
    """Of this seed's sample."""
    method_fingerprint: str = ""
    """Of a plugin's source. Empty for built-in methods."""
    first_order: bool = _harmless(False)
    experimental: bool = _harmless(False)
    trainable_weights: int = _harmless(0)
    state_bytes: int = _harmless(0)
    peak_memory_bytes: int = _harmless(0)
    update_share: float = _harmless(NAN)
    """In half precision, the share of the intended update that reached the weights."""
    backend: str = _harmless("")
    hardware: str = ""
    versions: dict[str, str] = _harmless({})
    disturbed: bool = _harmless(False)
    """Other load shared the cores or the GPU of this timed run."""
    warnings: list[str] = _harmless([])
    note: str = _harmless("")
    """The suite's remark, printed under its tables."""
    command: str = _harmless("")
    """The command line that repeats this run."""
    train_rows: int = _harmless(0)
    """Like ``dev_rows`` and ``test_rows``, the size of this seed's sample. 0 is unknown."""
    dev_rows: int = _harmless(0)
    test_rows: int = _harmless(0)
    tuning: dict[str, Any] = _harmless({})
    """How tuned settings were found: the suite's `tuning` table for this method and task."""
    arithmetic: int = 1
    """The lowest algorithm version that gives this outcome."""
    probe_drift: float = _harmless(NAN)
    """In half precision, how far probes alone moved the weights, over their norm."""
    never_moved: bool = _harmless(False)
    """It took steps, and its weights are where they began."""
    shortcuts: list[str] = _harmless([])
    """Those of the forward pass that were in force."""
    slowdowns: list[str] = field(default_factory=list)
    """Slow kernels, and shortcuts that failed their check."""
    price: dict[str, Any] = field(default_factory=dict)
    """On the priced clock: what an example costs, and where that was measured."""
    price_ratio: float = _harmless(NAN)
    """On the priced clock: the seconds that the steps took, over their price."""
    study: dict[str, Any] = _harmless({})
    """For the runs of `zobench compare`: its metric, margin, baseline, length and search."""
    slope_noise: float = _harmless(NAN)
    """The share of the slopes that is noise, at the start."""
    replayable: bool = _harmless(True)
    """False if the method read more than losses. See also ``first_order``."""
    share: float = 1.0
    """Its limit over that of its study, which is a power of two."""
    overrun: float = _harmless(NAN)
    """On the priced clock: its steps' cost over their price, both beside the model's own time."""

    @property
    def is_trial(self) -> bool:
        """It is judged on dev alone, and never sees the test rows."""
        return self.role in ("trial", "scout")

    @property
    def full_limit(self) -> float:
        return self.limit / self.share

    @property
    def is_timed(self) -> bool:
        return BUDGETS[self.budget].timed

    @property
    def is_measured(self) -> bool:
        """Its limit is in seconds on a real clock."""
        return self.is_timed and not self.price

    @property
    def timed_on(self) -> str:
        """The hardware whose seconds ``train_seconds`` counts."""
        return self.price.get("hardware", self.hardware)


def added_columns() -> dict[str, Any]:
    """The columns that older files may lack, each with what it reads as there. They come last."""
    added = {}
    for record, last in ((Evaluation, "diagnostics"), (RunInfo, "command")):
        names = [column.name for column in fields(record)]
        for column in fields(record)[names.index(last) + 1 :]:
            factory = column.default_factory
            added[column.name] = column.default if factory is MISSING else factory()
    return added
