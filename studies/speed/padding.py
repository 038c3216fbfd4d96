"""Count the shapes that `compile = true` gives each built-in task, and the padding they cost."""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tabulate import tabulate

from zobench.errors import ZobenchError
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.tasks.catalog import builtin_tasks
from zobench.training.batches import BatchOrder, micro_batch_size
from zobench.training.problem import FineTuning, load_model

if TYPE_CHECKING:  # the speed gate imports this file with older releases
    from zobench.training.spec import Setup

_NARROW = {"quick": None, "roberta": "roberta", "laptop": "roberta", "opt": "opt"}
_HEADERS = ["suite", "task", "unpadded", "shapes", "tokens", "attention", "large batch"]
_NOTE = """\
unpadded: the different sizes of all seeds' batches. shapes: all that are planned, and any other
that a batch needed. tokens, attention: what padding adds to a step's tokens, and to the slots of
its batch padded to its longest row. large batch: what it adds to the tokens of MeZO-SVRG's."""


class Padding(NamedTuple):
    unpadded: int
    shapes: int
    tokens: float
    attention: float
    large_batch: float


def padding_of(setups: Sequence["Setup"], steps: int) -> Padding:
    """Over ``steps`` batches and one large batch of each setup. Nothing is compiled."""
    model, shapes = load_model(setups[0], "cpu"), set[Any]()
    small: list[tuple[Any, Any]] = []
    large: list[tuple[Any, Any]] = []
    for setup in setups:
        problem, suite = FineTuning(setup, model), setup.suite
        assert problem.graphs is not None
        size = micro_batch_size(suite)
        planned = problem.graphs.shapes(size)
        order = BatchOrder(problem.train_size, suite, setup.seed)
        for passes, batches in (
            (small, map(order.minibatch, range(steps))),
            (large, [order.anchor(0)]),
        ):
            for batch in batches:
                needs = problem.graphs.needs([problem.graphs.train[row] for row in batch], size)
                passes += [(need, planned.holding(need)) for need in needs]
        shapes.update(planned.shapes)

    def added(passes: list[tuple[Any, Any]], size: Any) -> float:
        needed, padded = (sum(map(size, each)) for each in zip(*passes, strict=True))
        return padded / needed - 1

    return Padding(
        unpadded=len({need for need, _ in small + large}),
        shapes=len(shapes | {shape for _, shape in small + large}),
        tokens=added(small, lambda shape: shape.tokens),
        attention=added(small, lambda shape: shape.sequences * shape.length),
        large_batch=added(large, lambda shape: shape.tokens),
    )


def rows(tokenizer: str, data_dir: str | None, steps: int, home: Path) -> Iterator[list[Any]]:
    """Shapes depend on the tokens alone, so a narrow model with random weights stands in."""
    from studies.speed.shapes import random_model  # late, as in `main`

    for name, family in _NARROW.items():
        keys: dict[str, Any] = {"compile": True, "dtype": "float32", "test_size": 1}
        if family:
            keys["model"] = str(random_model(f"{family}-narrow", tokenizer, home))
            keys["data_dir"] = data_dir
        for task in builtin_tasks()[load_suite(name, {}).suite.kind]:
            if task.startswith("toy-") == (family is None):
                suite = load_suite(name, keys | {"tasks": task}).suite
                found = padding_of(gather(suite, suite.seeds).setups, min(steps, suite.steps))
                yield [name, task, *found]


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.speed.padding", description=__doc__)
    parser.add_argument("--tokenizer", default="FacebookAI/roberta-large", help="Hub id or folder")
    parser.add_argument("--data-dir", help="where the tasks' folders are; default: the Hub")
    parser.add_argument("--steps", type=int, default=1000, help="of each seed")
    given = parser.parse_args()
    # Late, since the speed gate imports this file with older releases, where that lay elsewhere.
    from zobench.models.fast.graph_shapes import MOST_SHAPES

    if given.steps < 1:
        parser.error("--steps must be at least 1")
    with tempfile.TemporaryDirectory() as home:
        table = list(rows(given.tokenizer, given.data_dir, given.steps, Path(home)))
    print(tabulate(table, _HEADERS, tablefmt="github", floatfmt=".0%"), _NOTE, sep="\n\n")
    if over := [task for _, task, _, shapes, *_ in table if shapes > MOST_SHAPES]:
        sys.exit(f"error: more than {MOST_SHAPES} shapes for {', '.join(over)}.")


if __name__ == "__main__":
    try:
        main()
    except (ZobenchError, OSError) as error:
        sys.exit(f"error: {error}")
