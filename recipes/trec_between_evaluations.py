"""python recipes/trec_between_evaluations.py FOLDER DATA METHOD STEP...: a run's test accuracy.

The weights are rebuilt from the run's losses, so any step can be asked for. Plain transformers
scores them, with a prompt written out here, so an evaluated step also checks the stored score.
"""

import argparse
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

import torch
from transformers import AutoModelForMaskedLM, AutoTokenizer

import zobench
from zobench.models.loading import load
from zobench.models.locate import locate
from zobench.models.settings import ModelSettings
from zobench.registry import find
from zobench.results.schema import RunInfo
from zobench.results.store import load_runs
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task
from zobench.tensor_files import read_tree
from zobench.training.optimizers import build_optimizer
from zobench.training.state.folder import OutputFolder
from zobench.training.state.replay import Replay, Replayer

_LABEL_WORDS = " Expression Entity Description Human Location Number"


@torch.no_grad()
def accuracy(saved: str, questions: list[str], labels: list[int]) -> float:
    model = AutoModelForMaskedLM.from_pretrained(saved, dtype=torch.float32).eval()
    tokenizer = AutoTokenizer.from_pretrained(saved)
    words, answers = tokenizer.encode(_LABEL_WORDS, add_special_tokens=False), []
    for start in range(0, len(questions), 32):
        prompts = [f"<mask>: {question}" for question in questions[start : start + 32]]
        logits = model(**tokenizer(prompts, padding=True, return_tensors="pt")).logits
        answers += logits[:, 1, words].argmax(1).tolist()
    return sum(a == label for a, label in zip(answers, labels, strict=True)) / len(labels)


def accuracies(
    folder: Path, data: Path, method: str, steps: Collection[int]
) -> Iterator[tuple[int, float]]:
    info, losses = _run(folder, method)
    if not 0 <= min(steps) <= max(steps) <= len(losses) // 2:
        raise zobench.UsageError(f"Choose steps from 0 to {len(losses) // 2}.")
    source = load_source(resolve_task("masked", "trec", {}, Path()), data)
    if not source.splits or source.fingerprint != info.task_fingerprint:
        raise zobench.UsageError(f"{data} has other rows than the run. See recipes/trec_rows.py.")
    test = source.splits.held_out.columns
    settings = ModelSettings.from_keys(info.config, device="cpu", trust_remote_code=False)
    loaded = load(locate(info.model, "masked"), settings, info.seed)
    optimizer = build_optimizer(
        find(method),
        loaded.trainable(),
        info.hyperparameters,
        info.seed,
        info.config["rounding"],
        info.arithmetic,
    )
    replayer = Replayer(Replay(losses, max(steps)), optimizer)
    for step in sorted(steps):
        while optimizer.steps < step:
            replayer.step()
        with tempfile.TemporaryDirectory() as saved:
            loaded.save_pretrained(Path(saved))
            yield step, accuracy(saved, list(test["text"]), list(test["label"]))


def _run(folder: Path, method: str) -> tuple[RunInfo, list[float]]:
    infos = [run.info for run in load_runs([folder]) if run.info.method == method]
    if len(infos) != 1:
        raise zobench.UsageError(f"{folder} has {len(infos)} runs of {method}. It needs just one.")
    (info,) = infos
    return info, read_tree(OutputFolder(folder).replay(info.run_id))["losses"].tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python recipes/trec_between_evaluations.py")
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("method", choices=["conmezo", "mezo"])
    parser.add_argument("steps", type=int, nargs="+", metavar="STEP")
    try:
        for step, score in accuracies(**vars(parser.parse_args())):
            print(f"step {step}: {100 * score:.1f}", flush=True)
    except zobench.ZobenchError as error:
        parser.exit(2, f"error: {error}\n")
