"""A second view of a stock model, on the same weights, that takes the shortcuts of one pass.

Only the modules that behave differently are copied, and shallowly. The stock model is not changed.
"""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import linear

from zobench.kernels.torch_internals import children_of, replace_children
from zobench.models.fast.attention import IMPLEMENTATION, PackedPass, UnsupportedAttentionError
from zobench.models.fast.packing import Packing
from zobench.models.internals import choose_attention

Wrapper = Callable[..., Any]
"""A method of ``_Pass``. It takes a module, the module's own ``forward`` and its arguments."""


class _Pass(PackedPass):
    """What the copied modules know of the pass under way."""

    def clear(self) -> None:
        super().clear()
        self.head_output_positions: Tensor | None = None
        self.head_words: Tensor | None = None
        self.narrows_early = False
        self._all_tokens: Tensor | None = None
        self._picked_tokens: Tensor | None = None

    def head(self, head: Any, forward: Callable[[Tensor], Tensor], hidden: Tensor) -> Tensor:
        output_positions, words = self.head_output_positions, self.head_words
        if output_positions is not None:
            hidden = hidden.flatten(0, -2).index_select(0, output_positions)[None]
        if words is None:
            return forward(hidden)
        # So few rows are cheap in float32, which spares half-precision logits their rounding.
        bias = None if head.bias is None else head.bias.index_select(0, words).float()
        return linear(hidden.float(), head.weight.index_select(0, words).float(), bias)

    def last_layer(
        self, _: Any, forward: Callable, hidden: Tensor, *args: Any, **kwargs: Any
    ) -> Any:
        """The layer is given the picked tokens. Of the others it needs only keys and values."""
        if self.narrows_early:
            self.in_last_layer, self._all_tokens = True, hidden
            hidden = self._picked_tokens = hidden.index_select(1, self.packing.output_positions)
        return forward(hidden, *args, **kwargs)

    def part_of_last_layer(self, _: Any, forward: Callable, *args: Any, **kwargs: Any) -> Any:
        """The parts up to its attention get all tokens back, and those after it the picked ones."""
        if not self.narrows_early:
            return forward(*args, **kwargs)
        route = self._widened if self.in_last_layer else self._narrowed
        return forward(*map(route, args), **{name: route(value) for name, value in kwargs.items()})

    def _widened(self, value: Any) -> Any:
        return self._all_tokens if value is self._picked_tokens else value

    def _narrowed(self, value: Any) -> Any:
        if not isinstance(value, Tensor) or value.shape[:2] != self.packing.input_ids.shape:
            return value
        # OPT flattens its states to (outputs, width), which is that shape if width equals tokens.
        is_flattened = value.ndim == 2 and value.is_floating_point()
        return value if is_flattened else value.index_select(1, self.packing.output_positions)


class LeanModel:
    def __init__(
        self,
        stock: Any,
        output: str,
        options: dict[str, Any],
        *,
        head_positions: bool,
        head_words: bool,
        packed: bool = False,
        last_layer: bool = False,
    ) -> None:
        self._output, self._options = output, options
        self._head_positions, self._head_words = head_positions, head_words
        self._layer_count = getattr(stock.config.get_text_config(), "num_hidden_layers", None)
        self._pass = _Pass()
        wrappers: dict[nn.Module, Wrapper] = {}
        if head_positions:
            wrappers[stock.get_output_embeddings()] = _Pass.head
        if last_layer:
            layer = _last_layer(stock, self._layer_count)
            wrappers |= dict.fromkeys(_parts(layer), _Pass.part_of_last_layer)
            wrappers[layer] = _Pass.last_layer
        configs: dict[int, Any] = {}
        if packed:
            text = copy.deepcopy(stock.config, configs).get_text_config()
            choose_attention(text, IMPLEMENTATION)
        self._module = _view(stock, wrappers, configs, self._pass)

    def padded(
        self, inputs: dict[str, Tensor], output_positions: Tensor, words: Tensor | None
    ) -> Tensor:
        try:
            return self._run(inputs, output_positions, words)
        finally:
            self._pass.clear()

    def packed(self, packing: Packing, words: Tensor | None, narrows_early: bool) -> Tensor:
        """With ``narrows_early``, the last layer keeps only the wanted tokens after attention."""
        state = self._pass
        state.packing, state.narrows_early = packing, narrows_early
        inputs = {"input_ids": packing.input_ids, "position_ids": packing.position_ids}
        try:
            outputs = self._run(inputs, None if narrows_early else packing.output_positions, words)
            if state.attention_calls != self._layer_count:
                # It would have mixed tokens across sequences.
                raise UnsupportedAttentionError("some layer does not use transformers' attention")
            return outputs
        finally:
            state.clear()

    def _run(
        self, inputs: dict[str, Tensor], output_positions: Tensor | None, words: Tensor | None
    ) -> Tensor:
        """Call the model. Whatever selection its head cannot make is made afterwards."""
        if self._head_positions:
            self._pass.head_output_positions, output_positions = output_positions, None
            if self._head_words:
                self._pass.head_words, words = words, None
        outputs = self._module(**inputs, **self._options)[self._output].flatten(0, -2)
        if output_positions is not None:
            outputs = outputs.index_select(0, output_positions)
        return outputs if words is None else outputs.index_select(1, words)


def _view(
    stock: Any, wrappers: dict[nn.Module, Wrapper], configs: dict[int, Any], state: _Pass
) -> Any:
    """``stock`` itself if nothing in it differs. A copy shares its weights, buffers and hooks."""
    children = {
        name: None if child is None else _view(child, wrappers, configs, state)
        for name, child in children_of(stock).items()
    }
    # A leaf, such as a rotary embedding, chooses no attention but may keep a cache of its own.
    config = configs.get(id(getattr(stock, "config", None))) if children else None
    if config is None and children == children_of(stock) and stock not in wrappers:
        return stock
    view = copy.copy(stock)
    replace_children(view, children)
    view.packed_pass = state
    vars(view).update(children)  # finding a child through Module.__getattr__ is slow
    if config is not None:
        view.config = config
    if stock in wrappers:
        view.__class__ = _wrapped(stock.__class__, wrappers[stock])
    return view


@cache
def _wrapped(module_class: Any, wrapper: Wrapper) -> type:
    """A class, since a compiled graph would die with a function that one model owned."""

    class Wrapped(module_class):
        def forward(self, *args: Any, **kwargs: Any) -> Any:
            return wrapper(self.packed_pass, self, super().forward, *args, **kwargs)

    return Wrapped


def _last_layer(module: nn.Module, layer_count: int | None) -> nn.Module:
    for stack in module.modules():
        if isinstance(stack, nn.ModuleList) and len(stack) == layer_count:
            if any(map(_is_attention, stack[-1].modules())):
                return stack[-1]
            break
    raise UnsupportedAttentionError("its last layer cannot be told from the others")


def _parts(module: nn.Module) -> list[nn.Module]:
    """A layer's attention, and all that is called around it and inside it."""
    parts = []
    for child in module.children():
        inside = [each for each in child.modules() if _is_attention(each)]
        if inside in ([], [child]):
            parts.append(child)
        if inside:
            parts += _parts(child)
    return parts


def _is_attention(module: nn.Module) -> bool:
    return hasattr(module, "config") and any(
        hasattr(module, name) for name in ("is_causal", "scaling")
    )
