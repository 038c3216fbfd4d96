"""Giving a forward pass other weights than the model holds, one operation at a time.

That applies a probe without writing it, and computes in float32 without a float32 model.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from zobench.kernels.cuda.graphs import Inputs, Recordable, Tensors
from zobench.kernels.window import View

_HALF = (torch.float16, torch.bfloat16)
_WIDENED_ROWS = 1 << 22  # values of a frozen matrix that are in float32 at once
_READS_VALUES = {Tensor.T.__get__, Tensor.mT.__get__, Tensor.data.__get__}  # type: ignore[attr-defined]
_READS_NO_VALUES = {
    "__get__",
    "__len__",
    "size",
    "dim",
    "numel",
    "stride",
    "data_ptr",
    "is_floating_point",
}
_WRITES = ("__set", "__iadd__", "__isub__", "__imul__", "__itruediv__")


class _Rows(NamedTuple):
    """A large matrix, in blocks of rows that are made when they are asked for."""

    ranges: list[range]
    block: Callable[[int], Tensor]


class Substitution(torch.overrides.TorchFunctionMode, Recordable):
    def __init__(self, view: View | None, ordinals: Mapping[int, int], widens: bool) -> None:
        """``view`` has the weights as they are to be seen, and ``ordinals`` their places by id.

        ``widens`` gives each operation float32 in place of half precision.
        """
        self._view, self._ordinals, self._widens = view, ordinals if view else {}, widens

    def graph_inputs(self) -> Inputs | None:
        found = self._view.graph_inputs() if self._view else Inputs(None, {})
        return found and found._replace(key=(found.key, self._widens))

    def recording(self, inputs: Tensors) -> AbstractContextManager[Tensors]:
        return self._view.recording(inputs) if self._view else nullcontext({})

    def __torch_function__(self, work: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = _flat([*args, *kwargs.values()])
        if not self._widens and self._ordinals.keys().isdisjoint(map(id, given)):
            return work(*args, **kwargs)
        name = getattr(work, "__name__", "")
        if name in _READS_NO_VALUES and work not in _READS_VALUES:
            result = work(*args, **kwargs)
            # Models cast their activations to the type of their weights.
            return (
                torch.float32
                if self._widens and isinstance(result, torch.dtype) and result in _HALF
                else result
            )
        if self._widens and work is Tensor.to:
            args = [torch.float32 if any(each is half for half in _HALF) else each for each in args]
        if self._widens and torch.is_autocast_enabled(kind := _device_type(args)):
            with torch.autocast(kind, enabled=False):
                return self._call(work, name, args, kwargs)
        return self._call(work, name, args, kwargs)

    def _call(self, work: Any, name: str, args: Any, kwargs: Any) -> Any:
        place, by_rows = _BY_ROWS.get(work, (0, None))
        if by_rows and len(args) > place and (rows := self._rows_of(args[place])):
            others = [self._given(each, True) for at, each in enumerate(args) if at != place]
            if (result := by_rows(rows, *others, **kwargs)) is not None:
                return result
        written = int(name.startswith(_WRITES) or (name.endswith("_") and not name.endswith("__")))
        # The window holds one turn, so an operation on several matrices gets copies of them.
        probed = (each for each in _flat([*args, *kwargs.values()]) if id(each) in self._ordinals)
        copies = sum(each.ndim > 1 for each in probed) > 1
        given = [*args[:written], *(self._given(each, copies) for each in args[written:])]
        result = work(*given, **{key: self._given(each, copies) for key, each in kwargs.items()})
        return self._outside_window(result)

    def _given(self, value: Any, copies: bool) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._given(each, copies) for each in value)
        if self._view and (ordinal := self._ordinals.get(id(value))) is not None:
            probed = self._view.whole(ordinal).view(value.shape)
            return probed.clone() if copies else probed
        is_half = isinstance(value, Tensor) and value.dtype in _HALF
        return value.float() if self._widens and is_half else value

    def _rows_of(self, weight: Any) -> _Rows | None:
        if self._view and (ordinal := self._ordinals.get(id(weight))) is not None:
            ranges = [rows for rows, _, _ in self._view.window.blocks.get(ordinal, ())]
            return _Rows(ranges, partial(self._view.block, ordinal)) if ranges else None
        if not (
            self._widens
            and weight.dtype in _HALF
            and weight.ndim == 2
            and weight.numel() > _WIDENED_ROWS
        ):
            return None
        blocks = weight.split(height := max(_WIDENED_ROWS // weight.shape[1], 1))
        ranges = [range(n * height, n * height + len(block)) for n, block in enumerate(blocks)]
        return _Rows(ranges, lambda number: blocks[number].float())

    def _outside_window(self, result: Any) -> Any:
        """A view of a probed tensor may be used after the window has moved on."""
        if type(result) is tuple:
            return tuple(map(self._outside_window, result))
        is_view = self._view and isinstance(result, Tensor) and self._view.window.holds(result)
        return result.clone() if is_view else result


def _flat(values: Any) -> list[Any]:
    return [item for each in values for item in (each if type(each) in (list, tuple) else (each,))]


def _device_type(args: Any) -> str:
    return next(
        (each.device.type for each in args if isinstance(each, Tensor) and not each.is_meta), "cpu"
    )


def _gathered(rows: _Rows, ids: Tensor, *_: Any, **options: Any) -> Tensor | None:
    if options.get("max_norm") is not None:
        return None
    found = None
    for number, own in enumerate(rows.ranges):
        is_here = (ids >= own.start) & (ids < own.stop)
        if found is None or not ids.is_cpu or is_here.any():  # a GPU would have to be waited for
            picked = rows.block(number)[(ids - own.start).clamp(0, len(own) - 1)]
            found = picked if found is None else torch.where(is_here[..., None], picked, found)
    return found


def _selected(rows: _Rows, dimension: int = 1, index: Any = None, **_: Any) -> Tensor | None:
    return _gathered(rows, index) if dimension == 0 and index is not None else None


def _projected(rows: _Rows, inputs: Tensor, bias: Tensor | None = None) -> Tensor:
    outputs = None
    for number, own in enumerate(rows.ranges):
        part = slice(own.start, own.stop)
        found = functional.linear(inputs, rows.block(number), bias if bias is None else bias[part])
        outputs = (
            found.new_empty(*found.shape[:-1], rows.ranges[-1].stop) if outputs is None else outputs
        )
        outputs[..., part] = found
    assert outputs is not None
    return outputs


# The operations that an embedding table serves, each with the place of the table.
_BY_ROWS: dict[Any, tuple[int, Any]] = {
    functional.embedding: (1, _gathered),
    functional.linear: (1, _projected),
    Tensor.index_select: (0, _selected),
}
