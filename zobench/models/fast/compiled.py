"""The packed forward pass as one compiled graph for each padded shape."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from zobench.errors import UsageError
from zobench.kernels.matmul import measured_matmul
from zobench.kernels.program import compiling
from zobench.models import architecture
from zobench.models.agreement import tolerance
from zobench.models.fast.compiler import CompileError, Graph, allowed_to_compile, graph_for
from zobench.models.fast.forward import Forward, OutputPositions, Prepared
from zobench.models.fast.graph_shapes import Shape, ShapeSet, filled, pack_to
from zobench.models.fast.packing import Layout, Packing, lay_out, on_device
from zobench.tasks.kinds import KINDS

_MOST_PREPARATIONS = 4  # of one shape
_CALLS_TO_RECORD = 3  # a CUDA graph is warmed up, recorded, and only then replayed
_SLACK = 10


def require_packing(forward: Forward, length: int = 0) -> None:
    if not forward.shortcuts.packing:
        reason = forward.dropped.get(
            "packing", "it has a classifier's head, or layers without attention"
        )
        raise UsageError(
            f"compile = true needs the shortcut packing, which {type(forward.module).__name__} "
            f"cannot take ({reason}). Run without it."
        )
    if not forward.packs(length):
        limit = architecture.full_attention_length(forward.module.config)
        raise UsageError(
            f"compile = true takes at most {limit} tokens a row with this model's local attention, "
            f"and one has {length}. Lower the task's max_length, or run without it."
        )


class ShapeRecorder(Forward):
    """Notes the sizes that passes would need, and runs none."""

    def __init__(self, eager: Forward) -> None:
        super().__init__(eager.module, eager.kind, eager.shortcuts, eager.dropped)
        self.needs: list[Shape] = []

    def prepare(
        self,
        sequences: Sequence[np.ndarray],
        output_positions: OutputPositions,
        words: Sequence[int] | None = None,
        examples: Sequence[int] | None = None,
    ) -> Prepared:
        layout = lay_out(sequences, KINDS[self.kind].is_causal)
        self.needs.append(Shape.of(layout, len(output_positions[0]), words))
        return partial(torch.empty, 0)


@dataclass(frozen=True)
class _PaddedPass:
    need: Shape
    shape: Shape
    arguments: tuple[Packing, Tensor | None, bool]
    """Those of `LeanModel.packed`."""
    prepare_eager: Callable[[], Prepared]


class CompiledForward(Forward):
    """The first pass of each shape compiles off the clock, and is compared with the eager one."""

    def __init__(self, eager: Forward, shapes: ShapeSet, model_key: Hashable) -> None:
        """Models with an equal ``model_key`` may differ in nothing but their weights' values."""
        super().__init__(eager.module, eager.kind, eager.shortcuts, eager.dropped)
        self.shapes, self._eager = shapes, eager
        self.cuda_graphs = self.device.type == "cuda"
        self._weights = list(self.module.parameters())
        self._model_key = model_key, eager.shortcuts
        self._graphs: dict[Hashable, Graph] = {}
        self._addresses: dict[Graph, list[int]] = {}
        """For each graph that is ready, where the weights then were."""
        self._preparations: Counter[Graph] = Counter()
        self._first_checked: _PaddedPass | None = None

    def prepare(
        self,
        sequences: Sequence[np.ndarray],
        output_positions: OutputPositions,
        words: Sequence[int] | None = None,
        examples: Sequence[int] | None = None,
    ) -> Prepared:
        layout = lay_out(sequences, KINDS[self.kind].is_causal)
        need = Shape.of(layout, len(output_positions[0]), words)
        require_packing(self, need.length)
        shape = self.shapes.holding(need)
        columns = None if words is None else on_device(filled(words, shape.words), self.device)
        eager = partial(self._eager.prepare, sequences, output_positions, words)
        packing = self._packed(shape, layout, output_positions)
        arguments = packing, columns, self._eager.narrows_early(packing)
        return partial(self._run, _PaddedPass(need, shape, arguments, eager))

    def _packed(self, shape: Shape, layout: Layout, output_positions: OutputPositions) -> Packing:
        return pack_to(
            shape,
            layout,
            output_positions,
            causal=KINDS[self.kind].is_causal,
            first_position=self._first_position,
            device=self.device,
            dtype=self._dtype,
        )

    def _run(self, work: _PaddedPass) -> Tensor:
        graph = self._graph(work)
        # A CUDA graph has the addresses built in, and would be recorded again on the clock.
        addresses = [w.data_ptr() for w in self._weights] if self.cuda_graphs else []
        while self._addresses.get(graph) != addresses or (outputs := self._call(work)) is None:
            self._preparations[graph] += 1
            if self._preparations[graph] > _MOST_PREPARATIONS:
                raise CompileError(
                    "The graph would have to be made again and again, as when a method replaces "
                    "`p.data` instead of changing it in place. Run without compile = true."
                )
            self._make_ready(work)
            self._addresses[graph] = addresses
        return outputs

    def _graph(self, work: _PaddedPass) -> Graph:
        trained = torch.is_grad_enabled() and tuple(w.requires_grad for w in self._weights)
        key = work.shape, work.arguments[0].one_query_each, trained
        if key not in self._graphs:
            # Gradients outlive a pass, and a CUDA graph would overwrite them with the next one.
            recorded = self.cuda_graphs and not trained
            self._graphs[key] = graph_for((self._model_key, key), self.device, recorded)
        return self._graphs[key]

    def _call(self, work: _PaddedPass, may_compile: bool = False) -> Tensor | None:
        outputs = self._graph(work)(self._eager.packed_model, work.arguments, may_compile)
        if outputs is None:
            return None
        if work.need.output_positions != work.shape.output_positions:
            outputs = outputs[: work.need.output_positions]
        return outputs if work.need.words == work.shape.words else outputs[:, : work.need.words]

    def _make_ready(self, work: _PaddedPass) -> None:
        self._wait()  # for the step's own kernels, which belong on the clock
        with compiling():
            with allowed_to_compile():
                for _ in range(_CALLS_TO_RECORD - 1 if self.cuda_graphs else 0):
                    self._call(work, may_compile=True)
                error = self._error(work)
                allowed = self._tolerance()
                if error > allowed and self._first_checked is not None:
                    # The weights of a diverging run magnify rounding, in a sound graph too.
                    allowed = max(allowed, _SLACK * self._error(self._first_checked))
            if error > allowed:
                raise CompileError(
                    f"The compiled graph differs from the eager pass by {error:.2g} of its "
                    f"outputs' size, where rounding explains {allowed:.2g}. "
                    "Run without compile = true."
                )
            self._first_checked = self._first_checked or work
            self._wait()

    def _error(self, work: _PaddedPass) -> float:
        """In the outputs that a loss is made of, and with gradients on, in those too."""
        found = self._measured(self._call(work, may_compile=True))
        expected = self._measured(work.prepare_eager()())
        return max(map(_difference, found, expected))

    def _measured(self, outputs: Tensor | None) -> list[Tensor]:
        assert outputs is not None
        values = outputs.detach().float()
        if not outputs.requires_grad:
            return [values]
        # This also compiles the backward pass. Norms need no second copy of the gradients.
        direction = torch.arange(outputs.numel(), device=self.device).sin().view(outputs.shape)
        trainable = [weight for weight in self._weights if weight.requires_grad]
        gradients = torch.autograd.grad(
            outputs, trainable, direction.to(outputs.dtype) / len(outputs), materialize_grads=True
        )
        norms = [torch.linalg.vector_norm(each.float()) for each in gradients]
        return [values, torch.stack(norms)]

    def _tolerance(self) -> float:
        rounded = self._dtype == torch.float32 and measured_matmul(self.device) == "tf32"
        return tolerance(torch.float16 if rounded else self._dtype)  # both keep ten bits

    def _wait(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)


def _difference(found: Tensor, expected: Tensor) -> float:
    """Relative to the values' size, but to no less than 1: a few logits can all be near 0."""
    finite = expected.isfinite() & (expected > -1e30)
    if not finite.any():
        return 0.0  # the weights are at fault, and the loss will show it
    size = expected[finite].square().mean().sqrt().clamp(min=1)
    error = float((found - expected)[finite].square().mean().sqrt() / size)
    return math.inf if math.isnan(error) else error
