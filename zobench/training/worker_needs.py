"""What a run needs of a worker."""

import torch

from zobench.executors.needs import Needs
from zobench.training.run_spec import Setup

_LIBRARY_BYTES = 8 << 30  # torch, CUDA's libraries, data and activations
_STATE_BYTES_PER_WEIGHT = 8  # two buffers in float32, as Adam keeps


def needs_of(setup: Setup) -> Needs:
    """Upper bounds from the model's size alone, since they are asked for before it is loaded."""
    if setup.model is None:
        return Needs()
    count = setup.model.weight_count
    weights = count * getattr(torch, setup.suite.dtype).itemsize
    checkpoint = weights + count * _STATE_BYTES_PER_WEIGHT
    # Weights pass through the host on their way to a GPU, and the state never does.
    held = weights + checkpoint if setup.suite.device == "cpu" else weights
    return Needs(_LIBRARY_BYTES + held, checkpoint)
