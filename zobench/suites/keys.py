"""The keys of a suite. Each declares what it bears on, and nothing else lists keys."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from zobench.budgets import BUDGETS, BudgetName
from zobench.errors import UsageError
from zobench.registry import split_variant
from zobench.tasks.kinds import KINDS, SuiteKind

Condition = Callable[[Any], Any]
"""Takes the suite. A key that is not in force is left out, so that it splits nothing."""


def always(suite: Any) -> bool:
    return True


def never(suite: Any) -> bool:
    return False


@dataclass(frozen=True)
class Effect:
    protocol: Condition = never
    """When it is part of a run's id, and runs must agree in it to share a table."""
    ends_tuning: Condition = never
    """When settings that were tuned for one value say nothing about another."""
    observes_only: bool = False
    """It changes what is recorded and not the steps, so a longer run may differ in it."""
    in_id: bool = False
    """Part of a run's id, though runs that differ in it may share a table."""
    stored: bool = True
    """It is in each run's ``config``."""
    repeated: bool = True
    """The command that repeats one run passes it on."""
    searches: bool = False
    """It shapes a tuning, and means nothing to the suite that the tuning writes."""
    opt_in: bool = False
    """A table names it when it is in force."""


def protocol(when: Condition = always, **more: Any) -> Effect:
    return Effect(protocol=when, **more)


def training(when: Condition = always) -> Effect:
    """For what is trained, and on which loss."""
    return Effect(protocol=when, ends_tuning=when)


STORED = Effect()
"""It changes no result."""
OWN_COLUMN = Effect(repeated=False)
"""Results, ids and commands carry it by themselves."""
UNSTORED = Effect(stored=False)
"""A label, a path, or settings that a run stores once they are resolved."""
GRID = Effect(stored=False, repeated=False)
"""It says which runs there are."""
SEARCH = Effect(stored=False, repeated=False, searches=True)


SHARED_HYPERPARAMETERS = ("lr", "eps", "weight_decay", "decay_steps")
_MOST_SEEDS = 100_000


def _listed(value: Any) -> Any:
    """Lists may be written ``a,b``, or as their only item. Repeats count once."""
    if isinstance(value, str):
        value = [item.strip() for item in value.split(",") if item.strip()]
    items = value if isinstance(value, list | tuple | range) else [value]
    return [item for index, item in enumerate(items) if item not in items[:index]]


def _listed_seeds(value: Any) -> Any:
    """Seeds may also be ranges, such as ``0-4``."""
    seeds: list[Any] = []
    for item in _listed(value):
        if not (ends := re.fullmatch(r"(\d+)\s*(?:[-–]|\.\.)\s*(\d+)", str(item))):
            seeds.append(int(item) if isinstance(item, str) and item.isdecimal() else item)
        elif 0 <= int(ends[2]) - int(ends[1]) < _MOST_SEEDS:
            seeds += range(int(ends[1]), int(ends[2]) + 1)
        else:
            raise ValueError(f"a range should go upwards, as in 0-4, by under {_MOST_SEEDS:,}")
    return list(dict.fromkeys(seeds)) if all(type(seed) is int for seed in seeds) else seeds


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Seeds = Annotated[
    tuple[Annotated[int, Field(ge=0, lt=2**32)], ...],
    BeforeValidator(_listed_seeds),
    Field(min_length=1),
]
Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1)]


class TuningRecord(BaseModel):
    """How one method's setting for one task was found. Costs are those of the winning trial."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    trials: Count
    budget: BudgetName
    limit: float
    steps: float
    forwards: float
    seconds: float
    edges: list[str] = []
    """The hyperparameters whose best value is the least or the greatest that was tried."""
    source: str = ""
    """The fingerprint of a plugin's source."""
    seeds: list[int] = []
    """Those of the trials."""
    scouts: int = 0
    """How many seeds a study scouted the rate on."""


def _with_model(suite: Any) -> bool:
    return suite.kind in KINDS


def _with_kind_reading(key: str) -> Condition:
    return lambda suite: suite.kind in KINDS and key in KINDS[suite.kind].own_keys


def _when_training(what: str) -> Effect:
    return training(lambda suite: suite.trainable == what)


def _is_priced(suite: Any) -> bool:
    return suite.clock == "priced" and BUDGETS[suite.budget].timed


def _rounding_matters(suite: Any) -> bool:
    return suite.dtype in ("float16", "bfloat16") or suite.rounding == "exact"


class Suite(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    name: Annotated[str, STORED] = Field(min_length=1)
    """What tables call it. A file's default is its own name."""
    summary: Annotated[str, UNSTORED] = ""
    """One line for `zobench list`."""
    note: Annotated[str, UNSTORED] = ""
    """A remark printed under its tables."""
    kind: Annotated[SuiteKind, Effect(ends_tuning=always)]
    """How the model scores examples."""
    model: Annotated[str, Effect(ends_tuning=always, stored=False)] = ""
    """A Hub id, a folder, or `pocket`."""
    data_dir: Annotated[str | None, UNSTORED] = None
    """Read `<task>/train.*` and `<task>/validation.*` here instead of the Hub."""
    tasks: Annotated[Names, GRID] = Field(min_length=1)
    """The tasks to run."""
    methods: Annotated[Names, GRID] = Field(min_length=1)
    """Names, `file.py:Class`, variants such as `conmezo@theta=1.5`, or `all`."""
    seeds: Annotated[Seeds, GRID] = (0, 1, 2)
    """Each decides the sample, the batch order and the noise. `0-4` is a range."""
    most_seeds: Annotated[Count | None, GRID] = None
    """`compare` adds no seeds beyond this many. Unset: as time and the intervals allow."""

    budget: Annotated[BudgetName, OWN_COLUMN] = "steps"
    """What is matched between methods."""
    limit: Annotated[float | str | None, OWN_COLUMN] = None
    """Where a run is cut, such as `2000` or `45m`. Unset: what ConMeZO needs for `steps`."""
    steps: Annotated[Count, STORED] = 1000
    """The suite's nominal length."""
    shortest_steps: Annotated[Count | None, UNSTORED] = None
    """The shortest run that means something. `zobench compare` rather leaves tasks for later."""
    clock: Annotated[Literal["measured", "priced"], protocol(_is_priced)] = "priced"
    """`priced` counts a run's seconds [at fixed prices](fairness.md#the-priced-clock)."""
    evaluations: Annotated[Count, protocol(observes_only=True)] = 10
    """Evaluations after step 0, evenly spaced over the budget."""
    evaluate_at: Annotated[
        tuple[Count, ...],
        BeforeValidator(_listed),
        protocol(lambda s: s.evaluate_at, observes_only=True),
    ] = ()
    """Steps for further evaluations, which are passed over when the best checkpoint is chosen."""
    select_by: Annotated[Literal["dev_score", "dev_loss"], protocol(observes_only=True)] = (
        "dev_score"
    )
    """What chooses the best checkpoint and the best tuning trial."""

    batch_size: Annotated[Count, protocol(_with_model, ends_tuning=always)] = 16
    """Examples per counted forward, and per step unless a method sets its own."""
    micro_batch_size: Annotated[Count | None, protocol(_with_model)] = None
    """Examples through the model at once. The loss is the same."""
    eval_batch_size: Annotated[Count, STORED] = 64
    """Examples through the model at once in evaluation."""
    anchor_size: Annotated[Count | Literal["all"], protocol(_with_model)] = "all"
    """Examples in the large batch that MeZO-SVRG uses."""
    sampling: Annotated[Literal["per_class", "random"], protocol(_with_model)] = "random"
    """Under `per_class`, `train_size` and `dev_size` are for each class."""
    train_size: Annotated[Count, protocol(_with_model)] = 1000
    """Training examples. Left unset, your own files give as many as `steps` can read."""
    dev_size: Annotated[Count, protocol(_with_model)] = 500
    """Dev examples, drawn from the training split."""
    test_size: Annotated[Count, protocol(_with_model)] = 1000
    """Test examples, drawn from the held-out split."""

    device: Annotated[str, Effect(in_id=True)] = Field(
        default="auto",
        pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$",
        examples=["auto", "cpu", "cuda", "cuda:N", "mps"],
    )
    """`auto` is every visible GPU, or else the CPU."""
    wants_gpu: Annotated[bool, UNSTORED] = False
    """Warn if `auto` finds no GPU."""
    dtype: Annotated[Literal["float32", "float16", "bfloat16", "float64"], training()] = "float32"
    """The weights' type."""
    matmul: Annotated[
        Literal["float32", "tf32", "auto"], protocol(lambda s: s.matmul == "tf32", opt_in=True)
    ] = "float32"
    """[`tf32`](precision.md#tf32) rounds products' factors; `auto` does where slopes allow it."""
    compile: Annotated[bool, protocol(lambda s: s.compile, opt_in=True)] = False
    """Run each step's forward passes as [compiled graphs](performance.md#compile--true)."""
    rounding: Annotated[
        Literal["auto", "exact", "fused", "released"],
        protocol(_rounding_matters, ends_tuning=always),
    ] = "auto"
    """In half precision, [how probes and updates are rounded](precision.md#half-precision)."""
    quantize: Annotated[
        Literal["int8", "nf4"] | None,
        protocol(lambda s: s.quantize, ends_tuning=always, opt_in=True),
    ] = None
    """Load the base model [in 8 or 4 bits](../guides/little-memory.md), for LoRA or a prefix."""
    objective: Annotated[Literal["loss", "metric"], training(_with_model)] = "loss"
    """`metric` minimises 1 − score, which has no gradient. A task with a `reward` always does."""
    trainable: Annotated[Literal["all", "lora", "pattern", "prefix"], training(_with_model)] = "all"
    """Which weights are trained, unless a method says so itself."""
    train_patterns: Annotated[Names, _when_training("pattern")] = ()
    """With `pattern`, shell-style patterns for the parameters to train."""
    freeze_patterns: Annotated[Names, training(_with_model)] = ()
    """Patterns for parameters that are never trained."""
    lora_rank: Annotated[Count, _when_training("lora")] = 8
    """The adapters' rank."""
    lora_alpha: Annotated[float, _when_training("lora")] = Field(default=16, gt=0)
    """The adapters' scale, times their rank."""
    lora_targets: Annotated[Names, _when_training("lora")] = ()
    """The modules to adapt. Unset: peft's choice for the architecture."""
    prefix_length: Annotated[Count, _when_training("prefix")] = 5
    """With `prefix`, the trained keys and values in each attention layer."""
    chat_template: Annotated[
        bool, protocol(lambda s: s.chat_template, ends_tuning=always, opt_in=True)
    ] = False
    """Give a causal model each prompt as the user's turn in its chat template."""
    untie: Annotated[bool, training(_with_kind_reading("untie"))] = True
    """Give a masked model an output matrix of its own."""
    bos_token_id: Annotated[int | None, training(_with_kind_reading("bos_token_id"))] = Field(
        default=None, ge=0
    )
    """What a causal prompt starts with. Unset: the model's convention, and 0 for OPT."""
    trust_remote_code: Annotated[bool, STORED] = False
    """Let a model run Python code of its own."""

    lr: Annotated[float | None, UNSTORED] = None
    """The rate of methods that have none under `method`. Setting it later replaces theirs."""
    eps: Annotated[float | None, UNSTORED] = None
    """The probe radius, likewise."""
    weight_decay: Annotated[float | None, UNSTORED] = None
    """Weight decay, likewise."""
    decay_steps: Annotated[int | None, UNSTORED] = None
    """The step at which a linearly falling rate reaches zero, likewise. 0 keeps it constant."""
    method: Annotated[dict[str, dict[str, Any]], GRID] = {}
    """`[method.NAME]` hyperparameters, and `[method.NAME.task.TASK]` for one task."""
    sweep: Annotated[dict[str, dict[str, list[Any]]], GRID] = {}
    """`[sweep.NAME]` lists of values. `zobench run` runs every combination, on all seeds."""
    best_of_sweep: Annotated[bool, STORED] = False
    """Tables show only each task's best swept setting on dev, instead of a row for each."""
    task: Annotated[dict[str, Any], UNSTORED] = {}
    """`[task.NAME]` declarations of your own tasks."""
    tuned: Annotated[Names, UNSTORED] = ()
    """The methods whose hyperparameters here came from `zobench tune`."""
    tuning: Annotated[dict[str, dict[str, TuningRecord]], UNSTORED] = {}
    """`[tuning.NAME.TASK]` [records](fairness.md#the-record), which `zobench tune` writes."""

    trials: Annotated[Count, SEARCH] = 8
    """Settings that tuning first tries for each method and task."""
    tune_by: Annotated[Literal["end", "best"], Effect(repeated=False, searches=True)] = "end"
    """Whether a trial counts by where it ends on dev, or by its best checkpoint."""
    search_eps: Annotated[bool, SEARCH] = False
    """Also search the probe radius `eps`, for every method that takes one."""
    search_batch_sizes: Annotated[tuple[Count, ...], BeforeValidator(_listed), SEARCH] = ()
    """Also search among these batch sizes, for every method."""
    tuning_seeds: Annotated[Seeds, SEARCH] = (1000,)
    """The seeds of those trials. They [stay out of the final runs](fairness.md#tuning)."""
    tuning_span: Annotated[float, SEARCH] = Field(default=1.0, gt=0, le=10)
    """Scales the width of every searched range: 0.5 turns 10 times either way into 3.2."""
    tuning_rounds: Annotated[int, SEARCH] = Field(default=3, ge=0)
    """The most further rounds, of half as many trials, while a winner lies on an edge."""
    confirmations: Annotated[int, SEARCH] = Field(default=3, ge=0)
    """Leading settings that run again on another seed before the winner is chosen."""
    scouting_seeds: Annotated[Count | None, SEARCH] = None
    """How many seeds `compare` [scouts](speed-up.md#the-ruler) a rate on. Unset: up to three."""
    grid: Annotated[dict[str, dict[str, list[Any]]], SEARCH] = {}
    """`[grid.NAME]` lists of values, tried in every combination instead of the search space."""

    save: Annotated[bool, STORED] = False
    """Keep the selected weights. Without it, `zobench export` rebuilds them."""
    save_predictions: Annotated[bool, STORED] = False
    """Write the selected weights' [predictions on test](result-format.md#predictions)."""
    checkpoint_seconds: Annotated[float, STORED] = Field(default=600, ge=0)
    """Time between checkpoints."""
    hang_seconds: Annotated[float, STORED] = Field(default=60, gt=0)
    """How long a step may work outside the model before it counts as hung."""
    track: Annotated[Literal["tensorboard", "wandb"] | None, STORED] = None
    """Also log each evaluation [there](../guides/long-runs.md#watch)."""
    diagnostics: Annotated[bool, Effect(in_id=True, observes_only=True)] = False
    """At each evaluation, measure the momentum against the true gradient."""

    _stock: frozenset[str] = frozenset()
    """The user has left these alone, of `methods`, `train_size` and shared hyperparameters."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.limit is not None:
            BUDGETS[self.budget].parse(self.limit)
        if self.has_model and not self.model:
            raise UsageError(f"The suite {self.name} names no model. Pass --model.")
        if not self.has_model and (
            self.model or self.data_dir or self.objective != "loss" or self.trainable != "all"
        ):
            raise UsageError(
                "The quadratic has no model, data or metric, so model, data_dir, objective and "
                "trainable do not apply. Remove them, or choose another --suite."
            )
        if not self.has_model and self.compile:
            raise UsageError("The quadratic has no model to compile. Remove compile = true.")
        if not self.has_model and (self.quantize or self.save_predictions):
            raise UsageError("The quadratic has no model. Remove quantize and save_predictions.")
        return self

    @property
    def has_model(self) -> bool:
        return _with_model(self)

    @property
    def is_timed(self) -> bool:
        return BUDGETS[self.budget].timed

    @property
    def is_priced(self) -> bool:
        return _is_priced(self)

    @property
    def given_limit(self) -> float | None:
        """``limit`` in the budget's unit."""
        return None if self.limit is None else BUDGETS[self.budget].parse(self.limit)

    def protocol(self) -> dict[str, Any]:
        """The keys in which runs must agree to share a table."""
        keys = {key for key, effect in EFFECTS.items() if effect.protocol(self)}
        return self.model_dump(mode="json", include=keys)

    def hyperparameters(self, method: str, task: str, own: Collection[str] = ()) -> dict[str, Any]:
        """What the suite sets for a method on a task. The method has its ``own`` units for some."""
        shared = set(SHARED_HYPERPARAMETERS) - (set(own) & self._stock)
        found = self.model_dump(include=shared, exclude_none=True)
        base, fixed = split_variant(method)
        for name in dict.fromkeys([base, method]):
            own = dict(self.method.get(name, {}))
            for_task = own.pop("task", {}).get(task, {})
            found |= own | for_task
        found |= fixed
        if "trainable" in found:  # the keys that this brings into force are part of the row too
            in_force = self.with_keys({"trainable": found["trainable"]}).protocol()
            found = {key: in_force[key] for key in in_force.keys() - self.protocol().keys()} | found
        return found

    def with_keys(self, keys: Mapping[str, Any]) -> Self:
        """The suite as it holds for a method that sets these keys for itself."""
        try:
            return self.model_validate(dict(self) | dict(keys)) if keys else self
        except ValidationError as invalid:
            error = invalid.errors()[0]
            raise UsageError(f"A method cannot have {dict(keys)}: {error['msg']}.") from None

    def with_matmul(self, tf32: bool) -> Self:
        """The suite once ``auto`` is decided."""
        chosen = {"matmul": "tf32" if tf32 else "float32"}
        return self.model_copy(update=chosen) if self.matmul == "auto" else self

    def batch_sizes_of(self, method: str) -> list[Any]:
        """Those that a sweep or a tuning of the method may try."""
        lists = [self.lists_for(table, method).get("batch_size", []) for table in ("grid", "sweep")]  # type: ignore[arg-type]
        searched = () if "batch_size" in split_variant(method)[1] else self.search_batch_sizes
        return [*searched, *lists[0], *lists[1]]

    def lists_for(self, table: Literal["grid", "sweep"], method: str) -> dict[str, list[Any]]:
        """A variant without lists of its own has its method's, except for what it fixes."""
        base, fixed = split_variant(method)
        lists = getattr(self, table).get(method) or getattr(self, table).get(base, {})
        return {name: values for name, values in lists.items() if name not in fixed}


def _declared_effect(key: str) -> Effect:
    found = [each for each in Suite.model_fields[key].metadata if isinstance(each, Effect)]
    if len(found) != 1:
        raise TypeError(f"The suite key {key} must declare one Effect.")
    return found[0]


EFFECTS = {key: _declared_effect(key) for key in Suite.model_fields}


def keys_where(flag: str) -> set[str]:
    """The keys whose `Effect` has this flag set."""
    return {key for key, effect in EFFECTS.items() if getattr(effect, flag) is True}


def ends_tuning(before: Mapping[str, Any], changes: Mapping[str, Any]) -> bool:
    """Whether settings that were tuned under ``before`` say nothing once ``changes`` are made."""
    old = {key: field.default for key, field in Suite.model_fields.items()} | dict(before)
    new = SimpleNamespace(**old | dict(changes))
    new.kind = str(new.kind)  # nothing has been validated yet
    return any(
        EFFECTS[key].ends_tuning(new) and _listed(value) != _listed(old[key])
        for key, value in changes.items()
    )
