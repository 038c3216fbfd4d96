"""Recording a computation once as a CUDA graph, and replaying it with new inputs.

The host then makes one launch where it made hundreds. A replay has the bits of the eager work.
"""

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zobench.kernels import torch_internals
from zobench.kernels.program import compiling
from zobench.kernels.torch_internals import is_out_of_memory, without_function_modes

Tensors = dict[Hashable, Tensor]
_MOST_GRAPHS = 256  # each takes up to 2 MB of the device's memory
_MOST_DIFFERENCE = 1e-3


class Inputs(NamedTuple):
    key: Hashable
    """All else that the work depends on."""
    tensors: Tensors


class Recordable(ABC):
    """Something that joins in a forward pass, and can be recorded with it."""

    @abstractmethod
    def graph_inputs(self) -> Inputs | None:
        """None if this pass must be eager."""

    @abstractmethod
    def recording(self, inputs: Tensors) -> AbstractContextManager[Tensors]:
        """Read ``inputs`` in place of its own, and leave nothing but the outputs that it yields."""

    def take(self, outputs: Tensors) -> None:  # noqa: B027
        """Have the effect that the pass would have had on it."""


class _Graph(NamedTuple):
    """Its tensors lie in a pool that all graphs share, so they hold values only around a replay."""

    graph: Any
    inputs: list[Tensor]
    outputs: list[Tensor]
    names: list[list[Hashable]]


class GraphError(RuntimeError):
    """Some work cannot be replayed."""


class Graphs:
    def __init__(self, device: torch.device, strict: bool = False) -> None:
        """Work that cannot be recorded stays eager, or if ``strict`` raises a `GraphError`."""
        self._device, self._strict = device, strict
        self._graphs: dict[Hashable, _Graph | None] = {}
        self.recordings = self.replays = 0

    def run(self, work: Callable[[Tensors], Tensor], inputs: Inputs) -> Tensor:
        """``work(inputs.tensors)``, with whatever the active modes do to it."""
        modes = torch_internals.function_modes()
        with without_function_modes():
            everyones = _inputs_of(modes, inputs)
            key = tuple(
                (each.key, *((name, t.shape, t.dtype) for name, t in each.tensors.items()))
                for each in everyones or ()
            )
        if everyones is None:
            return work(inputs.tensors)
        given = [each.tensors for each in everyones]
        if key not in self._graphs:
            if self.recordings >= _MOST_GRAPHS + self.replays // 8:  # no recording is used again
                return work(inputs.tensors)
            self._add(key, functools.partial(_outputs, work, modes), given)
        if (graph := self._graphs[key]) is None:
            return work(inputs.tensors)
        with without_function_modes():
            own, *others = self._replay(graph, given)
            for mode, outputs in zip(modes, others, strict=True):
                mode.take(outputs)
        return own[None]

    def _add(self, key: Hashable, work: Callable[..., list[Tensors]], given: list[Tensors]) -> None:
        torch.cuda.synchronize(self._device)  # what is under way belongs on the clock
        if len(self._graphs) >= _MOST_GRAPHS:
            self._graphs.clear()
        with compiling(), torch.cuda.device(self._device):
            expected = work(given)[0][None]  # this also fills caches and compiles kernels
            try:
                with _no_waiting():  # a recording that fails on a wait spoils later ones
                    work(given)
                graph = self._record(work, given)
                with without_function_modes():
                    _require_close(self._replay(graph, given)[0][None], expected)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                reason = str(error).partition("\n")[0]
                if self._strict:
                    raise GraphError(reason) from error
                warnings.warn(f"A pass is no CUDA graph ({reason}).", RuntimeWarning, stacklevel=2)
                graph = None
            self._graphs[key] = graph
            self.recordings += 1

    def _record(self, work: Callable[..., list[Tensors]], given: list[Tensors]) -> _Graph:
        graph, earlier = torch.cuda.CUDAGraph(), next(filter(None, self._graphs.values()), None)
        stream = _recording_stream(self._device)
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):
            graph.capture_begin(earlier and earlier.graph.pool(), "thread_local")
            try:
                with without_function_modes():
                    inputs = [{n: torch.empty_like(t) for n, t in each.items()} for each in given]
                outputs = work(inputs)
            except BaseException:
                with suppress(RuntimeError):
                    graph.capture_end()
                raise
            graph.capture_end()
        with without_function_modes():
            ends = ([torch_internals.unowned(t) for t in _flat(end)] for end in (inputs, outputs))
            return _Graph(graph, next(ends), next(ends), [list(each) for each in outputs])

    @torch.inference_mode()
    def _replay(self, graph: _Graph, given: list[Tensors]) -> list[Tensors]:
        torch_internals.copy_each(graph.inputs, _flat(given))
        graph.graph.replay()
        self.replays += 1
        first, *others = graph.outputs
        copies = iter([first.clone(), *torch_internals.multiply_each(others, 1)])
        return [{name: next(copies) for name in names} for names in graph.names]


def _inputs_of(modes: list[Any], own: Inputs) -> list[Inputs] | None:
    is_plain = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cuda"))
    if not is_plain or torch_internals.is_watched():
        return None
    found = [mode.graph_inputs() if isinstance(mode, Recordable) else None for mode in modes]
    own = own._replace(key=(own.key, torch.backends.cuda.matmul.fp32_precision))
    return None if None in found else [own, *filter(None, found)]


def _outputs(work: Any, modes: list[Recordable], inputs: list[Tensors]) -> list[Tensors]:
    with ExitStack() as stack:
        pairs = zip(modes, inputs[1:], strict=True)
        others = [stack.enter_context(mode.recording(own)) for mode, own in pairs]
        return [{None: work(inputs[0])}, *others]


def _flat(groups: list[Tensors]) -> list[Tensor]:
    return [tensor for group in groups for tensor in group.values()]


def _require_close(found: Tensor, expected: Tensor) -> None:
    found, expected = (each.float().nan_to_num(0, 0, 0) for each in (found, expected))
    if not (found - expected).abs().max() <= _MOST_DIFFERENCE * expected.abs().max():
        raise RuntimeError("its replay differs from the eager pass")


@contextmanager
def _no_waiting() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that this is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


@functools.cache
def _recording_stream(device: torch.device) -> Any:
    """With the workspaces of cuBLAS, which would otherwise stay in the first graph's pool."""
    stream = torch.cuda.Stream(device)
    with torch.cuda.stream(stream), without_function_modes():
        square = torch.ones(64, 64, device=device)
        torch.addmm(square[0], square @ square, square)
    return stream
