"""transformers' Trainer, with a zeroth-order method in place of the backward pass."""

from collections.abc import Iterable, Mapping, Sized
from functools import cached_property
from typing import Any

import torch
import transformers

from zobench import registry
from zobench.errors import UsageError
from zobench.estimators.base import ZOEstimator

Inputs = dict[str, Any]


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
            self.estimator.process_group = group
            self.optimizer: Any = _AlreadyStepped(self.estimator)
        return self.optimizer

    def training_step(self, model: Any, inputs: Inputs, num_items_in_batch: Any = None) -> Any:
        """Hold the micro-batches back until the last, so that all are read under each probe."""
        self._micro_batches.append(self._prepare_inputs(inputs))
        loss = 0.0
        if self.accelerator.sync_gradients:
            batches, self._micro_batches = self._micro_batches, []
            model.eval()  # with dropout, the probes would see different networks
            loss = self.estimator.step(
                lambda: self._loss(model, batches, num_items_in_batch),
                anchor=lambda: self._anchor_loss(model),
            )
        return torch.tensor(loss, device=self.args.device)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        super().log({key: logs[key] for key in logs if key != "grad_norm"}, *args, **kwargs)

    def _loss(self, model: Any, batches: Iterable[Inputs], items: Any) -> torch.Tensor:
        losses = []
        for inputs in batches:
            with self.compute_loss_context_manager():
                # A copy, because compute_loss may take the labels out.
                loss = self.compute_loss(model, dict(inputs), num_items_in_batch=items)
            losses.append(loss.float().mean())
        is_scaled = getattr(self, "loss_is_scaled_for_ga", None)
        if is_scaled is None:
            counts_items = self.model_accepts_loss_kwargs and items is not None
            is_scaled = counts_items or self.compute_loss_func is not None
        return torch.stack(losses).sum() / (1 if is_scaled else len(losses))

    def _anchor_loss(self, model: Any) -> torch.Tensor:
        """The mean of the loss of each batch."""
        losses = []
        for inputs in self._anchor_loader:
            batches, items = self.get_batch_samples(iter([inputs]), 1, self.args.device)
            losses.append(self._loss(model, map(self._prepare_inputs, batches), items))
        return torch.stack(losses).mean()

    @cached_property
    def _anchor_loader(self) -> Any:
        dataset = self.train_dataset if self._anchor_dataset is None else self._anchor_dataset
        if not isinstance(dataset, Sized):
            raise UsageError(f"{self._method.name} needs an anchor_dataset that has a length.")
        return self.get_test_dataloader(dataset)


class _AlreadyStepped(torch.optim.Optimizer):
    """What the Trainer schedules, saves and steps. The real step was in `training_step`."""

    def __init__(self, estimator: ZOEstimator) -> None:
        self.estimator, self.defaults = estimator, estimator.defaults

    param_groups = property(lambda self: self.estimator.param_groups)  # type: ignore[assignment]
    state = property(lambda self: self.estimator.state)  # type: ignore[assignment]

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        pass

    def zero_grad(self, set_to_none: bool = True) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return self.estimator.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.estimator.load_state_dict(state_dict)
