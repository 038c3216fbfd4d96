"""The keys of a suite."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from zobench.errors import UsageError
from zobench.suites.budgets import BudgetKind, parse_limit

SHARED_HYPERPARAMETERS = ("lr", "eps", "weight_decay")
TUNING_KEYS = ("trials", "tuning_seeds", "tuning_span", "tuning_rounds", "confirmations", "grid")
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
    budget: BudgetKind
    limit: float
    steps: float
    forwards: float
    seconds: float
    edges: list[str] = []
    """The hyperparameters whose best value is the least or the greatest that was tried."""
    source: str = ""
    """The fingerprint of a plugin's source."""


class Suite(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    name: str = Field(min_length=1)
    """What tables call it. A file's default is its own name."""
    summary: str = ""
    """One line for `zobench list`."""
    note: str = ""
    """A remark printed under its tables."""
    kind: Literal["masked", "causal", "encoder", "quadratic"]
    """How the model scores examples."""
    model: str = ""
    """A Hub id, a folder, or `pocket`."""
    data_dir: str | None = None
    """Read `<task>/train.*` and `<task>/validation.*` here instead of the Hub."""
    tasks: Names = Field(min_length=1)
    """The tasks to run."""
    methods: Names = Field(min_length=1)
    """Names, `file.py:Class`, or `all`."""
    seeds: Seeds = (0, 1, 2)
    """Each decides the sample, the batch order and the noise. `0-4` is a range."""

    budget: BudgetKind = "steps"
    """What is matched between methods."""
    limit: float | str | None = None
    """Where a run is cut, such as `2000` or `45m`. Unset: what ConMeZO needs for `steps`."""
    steps: Count = 1000
    """The suite's nominal length."""
    evaluations: Count = 10
    """Evaluations after step 0, evenly spaced over the budget."""
    evaluate_at: Annotated[tuple[Count, ...], BeforeValidator(_listed)] = ()
    """Steps for further evaluations, which are passed over when the best checkpoint is chosen."""
    select_by: Literal["dev_score", "dev_loss"] = "dev_score"
    """What chooses the best checkpoint and the best tuning trial."""

    batch_size: Count = 16
    """Examples per step, and per counted forward."""
    micro_batch_size: Count | None = None
    """Examples through the model at once. The loss is the same."""
    eval_batch_size: Count = 64
    """Examples through the model at once in evaluation."""
    anchor_size: Count | Literal["all"] = "all"
    """Examples in the large batch that MeZO-SVRG uses."""
    sampling: Literal["per_class", "random"] = "random"
    """Under `per_class`, `train_size` and `dev_size` are for each class."""
    train_size: Count = 1000
    """Training examples."""
    dev_size: Count = 500
    """Dev examples, drawn from the training split."""
    test_size: Count = 1000
    """Test examples, drawn from the held-out split."""

    device: str = Field(
        default="auto",
        pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$",
        examples=["auto", "cpu", "cuda", "cuda:N", "mps"],
    )
    """`auto` is every visible GPU, or else the CPU."""
    wants_gpu: bool = False
    """Warn if `auto` finds no GPU."""
    dtype: Literal["float32", "float16", "bfloat16", "float64"] = "float32"
    """The weights' type."""
    matmul: Literal["float32", "tf32"] = "float32"
    """`tf32` lets a GPU round the entries of float32 matrix products to ten bits."""
    compile: bool = False
    """Run each step's forward passes as [compiled graphs](compile.md). Not yet run on a GPU."""
    rounding: Literal["fused", "released", "exact"] = "fused"
    """In half precision, how probes are undone and updates are rounded. `exact` keeps a copy."""
    objective: Literal["loss", "metric"] = "loss"
    """`metric` minimises 1 − accuracy or 1 − F1, which has no gradient."""
    trainable: Literal["all", "lora", "pattern", "prefix"] = "all"
    """Which weights every method trains."""
    train_patterns: Names = ()
    """With `pattern`, shell-style patterns for the parameters to train."""
    freeze_patterns: Names = ()
    """Patterns for parameters that are never trained."""
    lora_rank: Count = 8
    """The adapters' rank."""
    lora_alpha: float = Field(default=16, gt=0)
    """The adapters' scale, times their rank."""
    lora_targets: Names = ()
    """The modules to adapt. Unset: peft's choice for the architecture."""
    prefix_length: Count = 5
    """With `prefix`, the trained keys and values in each attention layer."""
    chat_template: bool = False
    """Give a causal model each prompt as the user's turn in its chat template."""
    untie: bool = True
    """Give a masked model an output matrix of its own."""
    bos_token_id: int | None = Field(default=None, ge=0)
    """What a causal prompt starts with. Unset: the model's convention, and 0 for OPT."""
    trust_remote_code: bool = False
    """Let a model run Python code of its own."""

    lr: float | None = None
    """The rate of methods that have none under `method`. Setting it later replaces theirs."""
    eps: float | None = None
    """The probe radius, likewise."""
    weight_decay: float | None = None
    """Weight decay, likewise."""
    method: dict[str, dict[str, Any]] = {}
    """`[method.NAME]` hyperparameters, and `[method.NAME.task.TASK]` for one task."""
    sweep: dict[str, dict[str, list[Any]]] = {}
    """`[sweep.NAME]` lists of values. `zobench run` runs every combination, on all seeds."""
    best_of_sweep: bool = False
    """Tables show only each task's best swept setting on dev, instead of a row for each."""
    task: dict[str, Any] = {}
    """`[task.NAME]` declarations of your own tasks."""
    tuned: Names = ()
    """The methods whose hyperparameters here came from `zobench tune`."""
    tuning: dict[str, dict[str, TuningRecord]] = {}
    """`[tuning.NAME.TASK]` [records](tuning.md#the-record), which `zobench tune` writes."""

    trials: Count = 8
    """Settings that tuning first tries for each method and task."""
    tuning_seeds: Seeds = (1000,)
    """The seeds of those trials. They [stay out of the final runs](tuning.md#the-search)."""
    tuning_span: float = Field(default=1.0, gt=0, le=10)
    """Scales the width of every searched range: 0.5 turns 10 times either way into 3.2."""
    tuning_rounds: int = Field(default=3, ge=0)
    """The most further rounds, of half as many trials, while a winner lies on an edge."""
    confirmations: int = Field(default=3, ge=0)
    """Leading settings that run again on another seed before the winner is chosen."""
    grid: dict[str, dict[str, list[Any]]] = {}
    """`[grid.NAME]` lists of values, tried in every combination instead of the search space."""

    save: bool = False
    """Keep the selected weights. Without it, `zobench export` rebuilds them."""
    checkpoint_seconds: float = Field(default=600, ge=0)
    """Time between checkpoints."""
    track: Literal["tensorboard", "wandb"] | None = None
    """Also log each evaluation [there](watching.md)."""
    diagnostics: bool = False
    """At each evaluation, measure the momentum against the true gradient."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.limit is not None:
            parse_limit(self.limit, self.budget)
        if self.kind != "quadratic" and not self.model:
            raise UsageError(f"The suite {self.name} names no model. Pass --model.")
        if self.kind == "quadratic" and (
            self.model or self.data_dir or self.objective != "loss" or self.trainable != "all"
        ):
            raise UsageError(
                "The quadratic has no model, data or metric, so model, data_dir, objective and "
                "trainable do not apply. Remove them, or choose another --suite."
            )
        if self.kind == "quadratic" and self.compile:
            raise UsageError("The quadratic has no model to compile. Remove compile = true.")
        return self

    def protocol(self) -> dict[str, Any]:
        """The keys in which runs must agree to share a table."""
        keys = ["evaluations", "select_by", "dtype"]
        if self.dtype in ("float16", "bfloat16") or self.rounding == "exact":
            keys += ["rounding"]
        keys += ["evaluate_at"] if self.evaluate_at else []
        if self.matmul != "float32":
            keys += ["matmul"]
        keys += ["compile"] if self.compile else []
        if self.kind != "quadratic":
            keys += ["batch_size", "micro_batch_size", "anchor_size", "sampling", "train_size"]
            keys += ["dev_size", "test_size", "objective", "trainable", "freeze_patterns"]
            keys += {"masked": ["untie"], "causal": ["bos_token_id"]}.get(self.kind, [])
            keys += ["train_patterns"] if self.trainable == "pattern" else []
            keys += ["lora_rank", "lora_alpha", "lora_targets"] if self.trainable == "lora" else []
            keys += ["prefix_length"] if self.trainable == "prefix" else []
            keys += ["chat_template"] if self.chat_template else []
        return self.model_dump(mode="json", include=set(keys))

    def hyperparameters(self, method: str, task: str) -> dict[str, Any]:
        """What the suite sets for a method on a task."""
        shared = self.model_dump(include=set(SHARED_HYPERPARAMETERS), exclude_none=True)
        own = dict(self.method.get(method, {}))
        for_task = own.pop("task", {}).get(task, {})
        return shared | own | for_task
