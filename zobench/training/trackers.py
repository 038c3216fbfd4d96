"""TensorBoard and Weights & Biases."""

import importlib.util
import os
import re
from pathlib import Path
from typing import Protocol

from zobench.errors import UsageError
from zobench.results.schema import RunInfo

_UPLOAD_SECONDS = 30  # an outage would otherwise hold the device


class Tracker(Protocol):
    def log(self, step: int, figures: dict[str, float]) -> None: ...

    def close(self) -> None: ...


def require_tracker(name: str | None) -> None:
    if name and importlib.util.find_spec(name) is None:
        raise UsageError(
            f'track = "{name}" needs {name}. In the zobench checkout, run: pip install ".[{name}]"'
        )


def open_tracker(name: str, info: RunInfo, out: Path) -> Tracker:
    return _TensorBoard(info, out) if name == "tensorboard" else _WeightsAndBiases(info, out)


def _run_name(info: RunInfo) -> str:
    return f"{info.method}-{'trial' if info.role == 'trial' else 'seed'}-{info.seed}"


class _TensorBoard:
    def __init__(self, info: RunInfo, out: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter

        names = (info.task, f"{_run_name(info)}-{info.run_id[:8]}")
        folder = Path(out, "tensorboard", *(re.sub(r"[^\w+-]", "_", name) for name in names))
        self._writer = SummaryWriter(str(folder))

    def log(self, step: int, figures: dict[str, float]) -> None:
        for name, value in figures.items():
            self._writer.add_scalar(name, value, step)
        # Now, or its thread would write while the next step is timed.
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


class _WeightsAndBiases:
    def __init__(self, info: RunInfo, out: Path) -> None:
        import wandb

        about = ("run_id", "suite", "model", "task", "method", "seed", "budget", "limit", "role")
        self._run = wandb.init(
            project=os.environ.get("WANDB_PROJECT", "zobench"),
            # Not the run's id: W&B ignores steps that an earlier attempt at the run has logged.
            tags=[info.run_id],
            name=f"{info.task}-{_run_name(info)}",
            group=f"{info.task}-{info.method}",
            config={name: getattr(info, name) for name in about} | info.hyperparameters,
            dir=out,
            reinit="create_new",  # or it would return, and later finish, a run of the caller's
            # Sampling the machine and capturing the console would go on during timed steps.
            settings=wandb.Settings(
                x_disable_stats=True, console="off", silent=True, finish_timeout=_UPLOAD_SECONDS
            ),
        )

    def log(self, step: int, figures: dict[str, float]) -> None:
        self._run.log(figures, step=step, commit=True)

    def close(self) -> None:
        self._run.finish()
