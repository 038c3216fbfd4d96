"""Fitting a new classification head to the frozen model's features, from forward passes alone.

From a random head, a zeroth-order run would spend most of its time on this one convex problem.
"""

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from zobench.harness.inputs import gather
from zobench.harness.rebuild import write_folder
from zobench.models.adapters.head import has_head, head_parameters
from zobench.models.files.reading import read_tokenizer_and_config
from zobench.models.scoring.encoding import Row
from zobench.models.scoring.scorer import Scorer
from zobench.results.identity import digest
from zobench.results.run import group_by
from zobench.suites.keys import Suite
from zobench.training import machine
from zobench.training.problem import Scores, load_model, model_settings

_MOST_ROWS, _ROWS_AT_ONCE = 20_000, 512
_PENALTIES = (1.0, 0.1, 1e-2, 1e-3, 1e-4)
_SCORES = "untrained.json"


class Fitted(NamedTuple):
    folder: Path
    before: Scores
    names: list[str]
    """Those of the head's parameters."""


def with_fitted_head(suite: Suite, work: Path, seconds: float) -> Fitted | None:
    """None if the model has a head, or is quantised."""
    (setup,), device = gather(suite, suite.seeds).setups, machine.resolve_device(suite.device)
    assert setup.model is not None and setup.data is not None
    config = read_tokenizer_and_config(setup.model, model_settings(setup, "cpu"))[1]
    if has_head(config) or suite.quantize or hasattr(config, "quantization_config"):
        return None
    folder = work / digest([setup.model.fingerprint, setup.data.fingerprint, suite.dtype])
    if not folder.exists():
        deadline, model, data = time.monotonic() + seconds, load_model(setup, device), setup.data
        scorer = model.scorer(data.scoring, check_rows=data.check_rows)
        dev, test = scorer.encode(data.dev), scorer.encode(data.test)
        seen, held_out = (scorer.evaluate(rows, suite.eval_batch_size) for rows in (dev, test))
        layer = [each for each in model.module.modules() if isinstance(each, nn.Linear)][-1]
        parts = []
        for at in range(0, min(len(data.train), _MOST_ROWS), _ROWS_AT_ONCE):
            parts.append(
                _features(scorer, layer, scorer.encode(data.train[at : at + _ROWS_AT_ONCE]))
            )
            if time.monotonic() > deadline:
                break
        features, classes = map(torch.cat, zip(*parts, strict=True))
        fit(layer, features, classes, *_features(scorer, layer, dev))
        before = Scores(seen.loss, seen.score, held_out.score, held_out.loss)
        scores = json.dumps([before, [*head_parameters(model.module)]])
        write_folder([model.save_pretrained, lambda to: (to / _SCORES).write_text(scores)], folder)
    stored, names = json.loads((folder / _SCORES).read_text())
    return Fitted(folder, Scores(*stored), names)


def keep_as_result(folder: Path, target: Path) -> None:
    (folder / _SCORES).unlink()
    folder.replace(target)


def _features(scorer: Scorer, layer: nn.Linear, rows: list[Row]) -> tuple[Tensor, Tensor]:
    """What ``layer`` is given for each row, and the row's class."""
    given: list[Tensor] = []

    def keep(_: Any, inputs: tuple[Tensor, ...]) -> None:
        # A causal model's head is given every token, and the last one counts.
        given.append((inputs[0][:, -1] if inputs[0].ndim == 3 else inputs[0]).float().cpu())

    # Rows of one length need no padding, and keep their order.
    groups = group_by(rows, lambda row: len(row.tokens)).values()
    with layer.register_forward_pre_hook(keep):
        for group in groups:
            for at in range(0, len(group), 32):
                scorer.losses(group[at : at + 32])
    classes = [row.example.correct[0] for group in groups for row in group]
    return torch.cat(given).clone(), torch.tensor(classes)


def fit(layer: nn.Linear, x: Tensor, y: Tensor, dev_x: Tensor, dev_y: Tensor) -> None:
    """Logistic regression, with the penalty that is best on dev."""
    has_bias = layer.bias is not None
    centre, scale = x.mean(0) * has_bias, x.std(0) + 1e-3 * x.std()
    trial, fitted = nn.Linear(layer.in_features, layer.out_features, has_bias), []
    nn.utils.vector_to_parameters(
        torch.zeros(sum(map(torch.numel, trial.parameters()))), trial.parameters()
    )
    x, dev_x = (x - centre) / scale, (dev_x - centre) / scale
    for penalty in _PENALTIES:
        solver = torch.optim.LBFGS(trial.parameters(), max_iter=60, line_search_fn="strong_wolfe")

        def loss(penalty: float = penalty) -> Tensor:
            trial.zero_grad()
            value = cross_entropy(trial(x), y) + penalty * trial.weight.square().sum()
            value.backward()
            return value.detach()

        solver.step(loss)
        with torch.no_grad():
            bias = trial(-centre / scale)
            fitted.append((float(cross_entropy(trial(dev_x), dev_y)), trial.weight / scale, bias))
    _, weight, bias = min(fitted, key=lambda each: each[0])
    layer.weight.data.copy_(weight)
    if has_bias:
        layer.bias.data.copy_(bias)
