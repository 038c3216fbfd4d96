"""Following a forward pass: each call of a trained linear layer, and whose tokens it is given."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from zobench.kernels.cuda.graphs import Inputs, Recordable, Tensors
from zobench.kernels.torch_internals import eagerly_under


@dataclass(frozen=True, eq=False)
class Tokens:
    """The rows of a layer's input. Each tensor has one entry for each."""

    owners: Tensor
    """The number of its example, or −1 for none."""
    examples: int
    real: Tensor | None = None
    """How many tokens it stands for: none for padding, and several where options share a prompt."""
    scored: Tensor | None = None
    """How often the loss reads the model's output there. None if everywhere, or if not known."""

    @cached_property
    def membership(self) -> Tensor:
        """Tokens by examples, true where the token is the example's."""
        return self.owners[:, None] == torch.arange(self.examples, device=self.owners.device)

    @cached_property
    def selection(self) -> Tensor:
        """Each example's real tokens and, below those, each example's scored ones."""
        real = self.membership if self.real is None else self.membership * self.real[:, None]
        scored = real if self.scored is None else self.membership * self.scored[:, None]
        return torch.cat([real, scored], 1).T.float()

    @cached_property
    def counts(self) -> Tensor:
        """The sum of each row of `selection`."""
        return self.selection.sum(1)


class LinearCall(NamedTuple):
    place: int
    """Of its weight among the trained tensors."""
    inputs: Tensor
    """Tokens by features."""
    outputs: Tensor
    """The same. What is written here goes on through the model."""
    tokens: Tokens | None
    """None if it cannot be told whose they are, as for the tokens that one expert is given."""
    is_transposed: bool
    """Its weight is stored as inputs by outputs, as in GPT-2."""
    is_tied: bool
    """Its weight has also served as an embedding."""
    given: Tensor
    """The inputs as the layer got them. Layers that share their input get the same object."""


class Trace(torch.overrides.TorchFunctionMode, Recordable):
    """While it is active, ``visit`` sees each call of a linear layer whose weight is trained.

    It works below modules, so it needs no hooks and sees adapters, copies and wrapped layers alike.
    """

    def __init__(
        self, weights: Sequence[Tensor], visit: Callable[[LinearCall], None], copies: int = 1
    ) -> None:
        self._indices = {_place(w): index for index, w in enumerate(weights) if w.ndim == 2}
        self._visit, self._embeddings = visit, set[tuple]()
        self.copies = copies
        """How often the batch is evaluated. Copy k of example b has the number k × size + b."""
        self.size = 0
        """The examples in the batch. A user's closure shows it by its first layer's input."""
        self.copy = 0
        """The one under way, where each takes a pass of its own."""
        self._tokens_of: Callable[[torch.Size], Tokens | None] | None = None
        self._known: dict[torch.Size, Tokens | None] = {}

    def active(self) -> AbstractContextManager:
        return eagerly_under(self)

    def graph_inputs(self) -> Inputs | None:
        found = self._visit.graph_inputs() if isinstance(self._visit, Recordable) else None
        return found and found._replace(key=(found.key, self.copies * self.size, *self._indices))

    def recording(self, inputs: Tensors) -> AbstractContextManager[Tensors]:
        assert isinstance(self._visit, Recordable)
        return self._visit.recording(inputs)

    def take(self, outputs: Tensors) -> None:
        assert isinstance(self._visit, Recordable)
        self._visit.take(outputs)

    def leave_out(self, weight: Tensor) -> None:
        self._indices.pop(_place(weight), None)

    def expect_packed(self, owners: Tensor, repeats: Tensor, output_positions: Tensor) -> None:
        """The next call of the model has one row of tokens. Its last layers may have only some."""
        scored = torch.zeros_like(owners).index_add_(
            0, output_positions, torch.ones_like(output_positions)
        )
        picked = Tokens(owners[output_positions], self.copies * self.size)
        by_count = {len(output_positions): picked}
        by_count[len(owners)] = Tokens(owners, picked.examples, repeats, scored)
        self._expect(lambda shape: by_count.get(math.prod(shape)))

    def expect_rows(
        self, owners: Tensor, real: Tensor | None = None, scored: Tensor | None = None
    ) -> None:
        """The next call has a row for each of ``owners``, and these masks of rows by positions."""
        rows, examples = len(owners), self.copies * self.size

        def tokens_of(shape: torch.Size) -> Tokens | None:
            each, rest = divmod(math.prod(shape), rows)
            if rest or (len(shape) > 1 and shape[0] != rows):
                return None
            if real is None or each != real.shape[1]:
                is_by_row = real is None or each == 1 or len(shape) > 1
                return Tokens(owners.repeat_interleave(each), examples) if is_by_row else None
            masks = (mask if mask is None else mask.flatten() for mask in (real, scored))
            return Tokens(owners.repeat_interleave(each), examples, *masks)

        self._expect(tokens_of)

    def expect_unknown(self, copy: int) -> None:
        """The next call is a user's closure, whose tensors have a row for each example."""
        self.copy = copy
        self._expect(None)

    def _expect(self, tokens_of: Callable[[torch.Size], Tokens | None] | None) -> None:
        self._tokens_of, self._known = tokens_of, {}

    def __torch_function__(self, work: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = work(*args, **kwargs or {})
        if work not in _OPERANDS or len(args) <= max(places := _OPERANDS[work]):
            return result
        given, weight = (args[place] for place in places)
        if self._tokens_of is None:
            self.size = self.size or (
                len(given) if given.ndim > 1 or work is functional.embedding else 1
            )
            self.expect_rows(torch.arange(self.size, device=result.device) + self.copy * self.size)
        if type(weight) not in (Tensor, torch.nn.Parameter) or weight.is_meta:
            return result
        if work is functional.embedding:
            self._embeddings.add(_place(weight))
        elif (index := self._indices.get(place := _place(weight))) is not None:
            inputs, outputs = (each.reshape(-1, each.shape[-1]) for each in (given, result))
            tokens, is_tied = self._tokens(given.shape[:-1]), place in self._embeddings
            with torch.autocast(result.device.type, enabled=False):
                self._visit(
                    LinearCall(index, inputs, outputs, tokens, work is torch.addmm, is_tied, given)
                )
            return outputs.view(result.shape)
        return result

    def _tokens(self, shape: torch.Size) -> Tokens | None:
        if shape not in self._known:
            assert self._tokens_of is not None
            self._known[shape] = self._tokens_of(shape)
        return self._known[shape]


# The places of the input and of the weight. GPT-2's Conv1D calls addmm.
_OPERANDS: dict[Any, tuple[int, int]] = {
    functional.linear: (0, 1),
    functional.embedding: (0, 1),
    torch.addmm: (1, 2),
}


def _place(weight: Tensor) -> tuple:
    """Equal for the objects through which a model and an optimizer reach one matrix."""
    return weight.device, weight.data_ptr(), weight.shape, weight.stride()
