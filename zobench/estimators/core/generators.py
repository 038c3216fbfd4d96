"""The global random generators: a run's own for its method, and the same for a step's probes."""

import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from zobench.kernels.noise import noise_key


class PrivateGenerators:
    """Python's, NumPy's and torch's generators, seeded, and swapped in while a method works."""

    def __init__(self, seed: int, devices: set[torch.device]) -> None:
        self._devices = [torch.device("cpu"), *sorted(devices - {torch.device("cpu")}, key=str)]
        key = noise_key(seed, -1)
        self._states: list[Any] = [
            random.Random(key).getstate(),
            np.random.RandomState(key % 2**32).get_state(),
            *(torch.Generator(d).manual_seed(key).get_state() for d in self._devices),
        ]
        self.seconds = 0.0
        """Spent on swapping, which is not the method's cost."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """After an error they are as before, so that a failed step can be taken again."""
        outside = self._swap(self._states)
        try:
            yield
        finally:
            used = self._swap(outside)
        self._states = used

    def state_dict(self) -> list[Any]:
        """Without tensors, which would count as the method's memory."""
        python, (name, words, *rest), *tensors = self._states
        return [
            python,
            (name, words.tolist(), *rest),
            *(t.numpy().tobytes().hex() for t in tensors),
        ]

    def load_state_dict(self, state: list[Any]) -> None:
        python, numpy, *texts = state
        tensors = [torch.tensor(list(bytes.fromhex(text)), dtype=torch.uint8) for text in texts]
        numpy = (numpy[0], np.array(numpy[1], np.uint32), *numpy[2:])
        loaded = [python, numpy, *tensors][: len(self._states)]
        self._states[: len(loaded)] = loaded

    def _swap(self, states: list[Any]) -> list[Any]:
        start, before = time.perf_counter(), _global_states(self._devices[1:])
        _set_global_states(self._devices[1:], states)
        self.seconds += time.perf_counter() - start
        return before


class SameDraws:
    """Gives each call of a step's closure the random numbers of the first, such as its dropout."""

    def __init__(self, devices: set[torch.device]) -> None:
        self._devices = [device for device in devices if device.type != "cpu"]
        self._first: list[Any] | None = None

    @contextmanager
    def repeated(self, is_wanted: bool) -> Iterator[None]:
        if not is_wanted:
            yield
            return
        outside = _global_states(self._devices)
        if self._first is None:  # this call moves the generators on, for the next step
            self._first = outside
            yield
            return
        _set_global_states(self._devices, self._first)
        try:
            yield
        finally:
            _set_global_states(self._devices, outside)


def _global_states(accelerators: list[torch.device]) -> list[Any]:
    others = (torch.get_device_module(device).get_rng_state(device) for device in accelerators)
    return [random.getstate(), np.random.get_state(), torch.get_rng_state(), *others]


def _set_global_states(accelerators: list[torch.device], states: list[Any]) -> None:
    random.setstate(states[0])
    np.random.set_state(states[1])
    torch.set_rng_state(states[2])
    for device, state in zip(accelerators, states[3:], strict=True):
        torch.get_device_module(device).set_rng_state(state, device)
