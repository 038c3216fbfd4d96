"""transformers' Trainer, with a zeroth-order method in place of the backward pass."""

import math
import signal
import warnings
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import fields
from functools import cache, cached_property
from typing import Any

import torch
import transformers

from zobench import registry
from zobench.errors import NonFiniteLossError, UsageError
from zobench.estimators.base import ZOEstimator
from zobench.estimators.core.objective import Objective
from zobench.estimators.core.trace import Trace
from zobench.executors.context import noting_signals

Inputs = dict[str, Any]
LossOn = Callable[[Iterable[Inputs], Any], torch.Tensor]
_IGNORED = -100
_MOST_SKIPPED = 5  # in a row; then the weights are at fault, and not a batch
_CHECKED_WITHIN = 10  # steps; the first may have no labels
_WITHOUT_EFFECT = (
    *("neftune_noise_alpha", "optim", "optim_args", "optim_target_modules", "max_grad_norm"),
    *("adam_beta1", "adam_beta2", "adam_epsilon", "gradient_checkpointing"),
)


class ZOTrainer(transformers.Trainer):
    """Takes the arguments of `transformers.Trainer`, and these:

    Args:
        method: A method's name, ``file.py:Class``, or a class.
        method_options: Its hyperparameters. ``lr``, ``weight_decay`` and ``seed`` come from
            ``args`` unless they are given here.
        anchor_dataset: The large batch of methods that use one. Default: the training set.
    """

    def __init__(
        self,
        *args: Any,
        method: str | type = "conmezo",
        method_options: Mapping[str, Any] | None = None,
        anchor_dataset: Any = None,
        **kwargs: Any,
    ) -> None:
        self._method = (
            registry.find(method) if isinstance(method, str) else registry.of_class(method)
        )
        if self._method.first_order:
            raise UsageError(f"{method} uses gradients. Use transformers.Trainer for that.")
        self._options, self._anchor_dataset = dict(method_options or {}), anchor_dataset
        self._micro_batches: list[Inputs] = []
        self._skipped, self._progress = 0, dict[str, int]()
        super().__init__(*args, **kwargs)
        if self.optimizer is not None or self.optimizer_cls_and_kwargs is not None:
            raise UsageError("ZOTrainer makes its own optimizer. Choose it with method=.")
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise UsageError(
                "ZOTrainer needs a whole copy of the trainable weights on each rank. Turn FSDP and "
                "DeepSpeed off; plain data parallelism works."
            )
        if self.accelerator.scaler is not None:  # under fp16 it would look for gradients
            self.accelerator.scaler = torch.amp.GradScaler(enabled=False)
        self._warn_of_unused_arguments()

    def _warn_of_unused_arguments(self) -> None:
        defaults = {each.name: each.default for each in fields(transformers.TrainingArguments)}
        given = {n for n, usual in defaults.items() if (getattr(self.args, n) or 0) != (usual or 0)}
        if unused := [name for name in _WITHOUT_EFFECT if name in given]:
            _warn(
                f"ZOTrainer ignores {', '.join(unused)}: it makes no gradients, and keeps the "
                "model in evaluation mode. A method's settings go in method_options."
            )
        for option, name in (("lr", "learning_rate"), ("weight_decay",) * 2, ("seed",) * 2):
            ours, theirs = self._options.get(option), getattr(self.args, name)
            if ours is not None and name in given and ours != theirs:
                _warn(f"method_options has {option}={ours}, which overrides {name}={theirs}.")

    def create_optimizer(self, model: Any = None) -> torch.optim.Optimizer:
        if self.optimizer is None:
            kind, options = self._method.load(), dict(self._options)
            shared = {"lr": self.args.learning_rate, "weight_decay": self.args.weight_decay}
            for name, value in shared.items():
                if kind.accepts(name) and (value or name == "lr"):
                    options.setdefault(name, value)
                elif value:
                    raise UsageError(f"{self._method.name} takes no {name}, which args sets.")
            world = torch.distributed.group.WORLD if self.args.world_size > 1 else None
            seed, group = options.pop("seed", self.args.seed), options.pop("process_group", world)
            named = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
            self.estimator: ZOEstimator = self._method.build(named, seed, options)
            self.estimator.process_group, self.estimator.checks_slopes = group, False
            self.estimator.knows_model = not self.args.torch_compile
            self.optimizer: Any = _AlreadyStepped(self.estimator, self._progress)
        return self.optimizer

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._micro_batches, self._skipped = [], 0  # an interruption may have left some
        self._progress.clear()
        return super().train(*args, **kwargs)

    def training_step(self, model: Any, inputs: Inputs, num_items_in_batch: Any = None) -> Any:
        """Hold the micro-batches back until the last, so that all are read under each probe."""
        self._micro_batches.append(self._prepare_inputs(inputs))
        loss = 0.0
        if self.accelerator.sync_gradients:
            batches, self._micro_batches = self._micro_batches, []
            model.eval()  # with dropout, the probes would see different networks
            # Ctrl-C in the middle of a pass would leave some weights with the probe.
            with noting_signals(signal.SIGINT) as signals:
                loss = self._step(model, batches, num_items_in_batch, signals)
            if signals:
                signal.raise_signal(signal.SIGINT)
        return torch.tensor(loss, device=self.args.device)

    def _step(self, model: Any, batches: list[Inputs], items: Any, signals: list[int]) -> float:
        def loss_on(some: Iterable[Inputs], items: Any) -> torch.Tensor:
            if len(signals) > 1:
                raise KeyboardInterrupt
            return self._loss(model, some, items)

        @cache  # or a collator that masks at random would give each probe other rows
        def anchor_batches() -> list[Inputs]:
            return list(self._anchor_loader)

        def anchor() -> torch.Tensor:
            losses = []
            for inputs in anchor_batches():
                some, items = self.get_batch_samples(iter([inputs]), 1, self.args.device)
                losses.append(loss_on(map(self._prepare_inputs, some), items))
            return torch.stack(losses).mean()

        is_causal = getattr(self.model, "can_generate", bool)()
        estimator, closure = self.estimator, _BatchLoss(loss_on, batches, items, is_causal)
        if self._progress.get("stepped_at") == self.state.global_step:
            with torch.no_grad():  # it was saved after this update, and before that was counted
                return float(closure())
        if math.isnan(estimator.slope_noise) and estimator.steps < _CHECKED_WITHIN:
            self._require_true_slopes(closure)
        try:
            loss = estimator.step(closure, anchor=anchor)
        except NonFiniteLossError as error:
            self._skipped += 1
            if self._skipped == _MOST_SKIPPED:
                raise
            _warn(f"A step was skipped. {error}")
            return math.nan
        self._progress["stepped_at"], self._skipped = self.state.global_step, 0
        return loss

    @torch.no_grad()
    def _require_true_slopes(self, closure: Objective) -> None:
        if self.estimator.probe_radius() is None:
            return
        # A batch without labels shows nothing. All ranks must check together.
        if self.args.world_size > 1 or float(closure()):
            self.estimator.check_slopes(closure)
        if (noise := self.estimator._noise) and noise.warning:
            del self.estimator.scalars["slope_noise"]
            raise UsageError(f"{noise.warning} No step was taken on them.")

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        super().log({key: logs[key] for key in logs if key != "grad_norm"}, *args, **kwargs)

    def _loss(self, model: Any, batches: Iterable[Inputs], items: Any) -> torch.Tensor:
        losses = []
        for inputs in batches:
            with self.compute_loss_context_manager():
                # A copy, because compute_loss may take the labels out.
                loss = self.compute_loss(model, dict(inputs), num_items_in_batch=items)
            loss = loss.float().mean()
            if torch.is_tensor(labels := inputs.get("labels")):
                # A mean over no labels. A causal model never predicts the first token.
                is_empty = (labels[..., int(labels.ndim > 1) :] == _IGNORED).all()
                loss = torch.where(is_empty & loss.isnan(), 0.0, loss)
            losses.append(loss)
        is_scaled = getattr(self, "loss_is_scaled_for_ga", None)
        if is_scaled is None:
            counts_items = self.model_accepts_loss_kwargs and items is not None
            is_scaled = counts_items or self.compute_loss_func is not None
        return torch.stack(losses).sum() / (1 if is_scaled else len(losses))

    @cached_property
    def _anchor_loader(self) -> Any:
        dataset = self.train_dataset if self._anchor_dataset is None else self._anchor_dataset
        if not isinstance(dataset, Sized):
            raise UsageError(f"{self._method.name} needs an anchor_dataset that has a length.")
        return self.get_test_dataloader(dataset)


class _BatchLoss(Objective):
    """The Trainer's loss on a step's micro-batches, which hold ``items`` labels in all."""

    def __init__(self, loss_on: LossOn, batches: list[Inputs], items: Any, is_causal: bool) -> None:
        super().__init__(sum(map(_row_count, batches)))
        self._loss_on, self._batches, self._items = loss_on, batches, items
        self._is_causal = is_causal

    def _loss(self) -> torch.Tensor:
        return self._loss_on(self._batches, self._items)

    def _example_losses(self) -> torch.Tensor:
        return torch.cat([self._losses_of(inputs) for inputs in self._batches])

    def _traced_losses(self, trace: Trace) -> torch.Tensor:
        trace.size, found = self.size, list[torch.Tensor]()
        for inputs in self._batches * trace.copies:
            found.append(self._losses_of(inputs, trace, sum(map(len, found))))
        return torch.cat(found)

    def _losses_of(
        self, inputs: Inputs, trace: Trace | None = None, first: int = 0
    ) -> torch.Tensor:
        """From one call if the Trainer's loss is a cross-entropy, or else one for each row."""
        rows, real, labels = _row_count(inputs), inputs.get("attention_mask"), inputs.get("labels")
        if trace:
            device = next(value.device for value in inputs.values() if torch.is_tensor(value))
            real = real if real is not None and real.ndim == 2 else None
            scored = None
            if real is not None and torch.is_tensor(labels) and labels.shape == real.shape:
                scored = (labels != _IGNORED).roll(-1 if self._is_causal else 0, 1)
            trace.expect_rows(torch.arange(first, first + rows, device=device), real, scored)
        with _CrossEntropies() as seen:
            loss = self._loss_on([inputs], None)
        if rows == 1:
            return loss[None]
        if (losses := seen.by_row(rows, loss)) is not None:
            return losses
        return torch.cat(
            [self._losses_of(row, trace, first + at) for at, row in enumerate(_rows_of(inputs))]
        )


class _CrossEntropies(torch.overrides.TorchFunctionMode):
    """Keeps the terms of each cross-entropy, which the model gives only as a mean."""

    def __init__(self) -> None:
        self._terms: list[tuple[torch.Tensor, torch.Tensor]] = []

    def __torch_function__(self, work: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if work is torch.nn.functional.cross_entropy and len(args) == 2:
            is_counted = args[1] != kwargs.get("ignore_index", _IGNORED)
            self._terms.append((work(*args, **kwargs | {"reduction": "none"}).float(), is_counted))
        return work(*args, **kwargs)

    def by_row(self, rows: int, loss: torch.Tensor) -> torch.Tensor | None:
        """None unless ``loss`` is the mean of one set of terms, with equally many for each row."""
        if len(self._terms) != 1:
            return None
        terms, is_counted = self._terms[0]
        if terms.numel() % rows or terms.shape != is_counted.shape:
            return None
        sums, counts = terms.view(rows, -1).sum(1), is_counted.view(rows, -1).sum(1)
        is_the_loss = torch.isclose(sums.sum() / counts.sum().clamp(min=1), loss, rtol=0.01)
        return sums / counts.clamp(min=1) if is_the_loss else None


class _AlreadyStepped(torch.optim.Optimizer):
    """What the Trainer schedules, saves and steps. The real step was in `training_step`."""

    def __init__(self, estimator: ZOEstimator, progress: dict[str, int]) -> None:
        self.estimator, self.defaults, self._progress = estimator, estimator.defaults, progress

    param_groups = property(lambda self: self.estimator.param_groups)  # type: ignore[assignment]
    state = property(lambda self: self.estimator.state)  # type: ignore[assignment]

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        pass

    def zero_grad(self, set_to_none: bool = True) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return self.estimator.state_dict() | {"trainer": dict(self._progress)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        asked = self._settings()
        self.estimator.load_state_dict({k: v for k, v in state_dict.items() if k != "trainer"})
        self._progress.update(state_dict.get("trainer", {}))
        stored = self._settings()
        if other := [f"{k}={stored[k]} (not {v})" for k, v in asked.items() if stored[k] != v]:
            _warn(f"Training goes on with the checkpoint's settings: {', '.join(other)}.")

    def _settings(self) -> dict[str, Any]:
        estimator, group = self.estimator, self.estimator.hyper
        own = {name: group.get(name) for name in self.defaults}
        own |= {"lr": group.get("initial_lr", group.get("lr"))}
        return own | {"seed": estimator.seed, "rounding": estimator.rounding}


def _row_count(inputs: Inputs) -> int:
    return next((len(v) for v in inputs.values() if torch.is_tensor(v) and v.ndim), 1)


def _rows_of(inputs: Inputs) -> list[Inputs]:
    return [
        {
            name: v[row : row + 1] if torch.is_tensor(v) and v.ndim else v
            for name, v in inputs.items()
        }
        for row in range(_row_count(inputs))
    ]


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
