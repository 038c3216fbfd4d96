import time

import pandas as pd

from zobench import registry

SMALL = {"train_size": 40, "dev_size": 16, "test_size": 16, "batch_size": 16, "anchor_size": 32}
OUTCOME = ["task", "method", "seed", "status", "step", "forwards", "selected"]
OUTCOME += ["train_loss", "dev_loss", "dev_score", "test_score"]
PER_EXAMPLE = [name for name in registry.BUILT_IN if registry.find(name).needs_linear_layers]
IN_THE_WEIGHTS = [name for name in registry.BUILT_IN if name not in PER_EXAMPLE]
"""The methods that can train on any function of their weights."""


def assert_same_outcome(first, second):
    """Bit for bit, in everything but time."""
    first, second = (
        frame[OUTCOME].sort_values(OUTCOME[:5]).reset_index(drop=True) for frame in (first, second)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def before_each_step(statement):
    """The body of a plugin that is MeZO, apart from ``statement``."""
    lines = ["def advance(self, closure, anchor):", statement, "super().advance(closure, anchor)"]
    return "\n    ".join(lines)


def is_of_a_run(trainer):
    """False for the trainers with which a command times its methods."""
    return type(trainer.order).__name__ == "BatchOrder"
