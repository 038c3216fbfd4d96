"""`zobench.train`: its arguments, and what it hands back."""

import os
import shutil
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from zobench import registry
from zobench.budgets import parse_duration
from zobench.errors import UsageError, ZobenchError
from zobench.files import PathLike
from zobench.harness.export import require_free
from zobench.harness.train.layouts import recognise
from zobench.tasks.spec import TaskSpec

_LEAST_GAIN = 0.01  # of the loss; less may be chance


@dataclass(frozen=True)
class Trained:
    """The held-out loss and score, before and after. A score is a fraction."""

    out: Path
    metric: str
    rows: int
    loss_before: float
    loss_after: float
    score_before: float
    score_after: float

    def __str__(self) -> str:
        name = "accuracy" if self.metric == "accuracy" else "accuracy of the next token"
        return (
            f"On {self.rows:,} held-out rows, the loss went from {self.loss_before:.3f} to "
            f"{self.loss_after:.3f}, and the {name} from {self.score_before:.1%} to "
            f"{self.score_after:.1%}."
        )


def train(
    data: PathLike,
    *,
    model: PathLike,
    out: PathLike,
    within: float | str | None = None,
    method: str = "wizo",
    text_column: str | None = None,
    label_column: str | None = None,
    set: Mapping[str, Any] | None = None,
) -> Trained:
    """Fine-tune ``model`` on a file of labelled texts, plain texts, prompts or chats.

    It writes ``out`` only if the model improved, and raises `ZobenchError` otherwise. After an
    interruption, the same call continues.

    Args:
        within: The most time to take, such as ``"5m"``. Without it, the rows are read five times.
        text_column: The column to read, where that is not clear. Likewise ``label_column``.
        set: Suite keys and task keys, such as ``{"batch_size": 32, "data.encoding": "cp1252"}``.
    """
    seconds = float("inf") if within is None else parse_duration(within)
    deadline = time.monotonic() + seconds
    target, keys = Path(os.path.abspath(Path(out).expanduser())), dict(set or {})
    require_free(target)
    if "," in method or method == "all":
        raise UsageError("--method takes one method. `zobench compare` runs several.")
    registry.find(method)
    options = {key[5:]: keys.pop(key) for key in [*keys] if key.startswith("data.")}
    task = {key: keys.pop(key) for key in [*keys] if key in TaskSpec.model_fields.keys() - {"kind"}}
    work = target.with_name(f".{target.name}.zobench")
    try:
        layout = recognise(Path(data).expanduser(), options, text_column, label_column)
        if skipped := task.get("skip_labels"):
            names = map(str, skipped if isinstance(skipped, list) else [skipped])
            task["labels"] = [each for each in layout.task["labels"] if each not in {*names}]
        from zobench.harness.train.running import train_within  # slow: it imports torch

        info, before, after, write = train_within(
            layout, os.fspath(model), method, keys, task, work, seconds, deadline
        )
    except ValidationError as invalid:
        problem = invalid.errors()[0]
        raise UsageError(f"--set data.{problem['loc'][0]}: {problem['msg']}.") from None
    except UsageError as error:
        names_a_key = any(word in str(error) for word in (" = ", "data.", "max_length", "_labels"))
        raise UsageError(
            f"{error}{' Give a key as --set KEY=VALUE.' if names_a_key else ''}"
        ) from None
    figures = before.test_loss, after.test_loss, before.test_score, after.test_score
    trained = Trained(Path(out), info.metric, info.test_rows, *figures)
    losses = (after.dev_loss, before.dev_loss), (after.test_loss, before.test_loss)
    if has_improved := all(now < (1 - _LEAST_GAIN) * then for now, then in losses):
        write(target)
    shutil.rmtree(work)
    if not has_improved:
        raise ZobenchError(
            f"Nothing improved, so no model was written. {trained} Give more time with --within, "
            "or try another --method or --model."
        )
    return trained
