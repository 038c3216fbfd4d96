"""python -m studies.speed.drift: how far probes alone move half-precision weights."""

from collections.abc import Iterator
from typing import Any

import torch

import zobench
from studies.speed.timing import Row

_STEPS = 2000


def drift(sources: Any = None) -> Iterator[Row]:
    for rounding in ("released", "fused", "exact"):
        for dtype in (torch.float16, torch.bfloat16):
            values = 0.02 * torch.randn(100, 100, generator=torch.Generator().manual_seed(0))
            weights = torch.nn.Parameter(values.to(dtype))
            start = weights.detach().float()
            optimizer = zobench.MeZO([weights], lr=0.0, rounding=rounding)
            for _ in range(_STEPS):
                optimizer.step(lambda: 1.0)
            moved = float((weights.detach() - start).norm() / start.norm())
            yield f"Drift in {_STEPS:,} steps, {rounding}, {dtype}", f"{moved:.1%}", "of the norm"


if __name__ == "__main__":
    print("| Measurement | Result | Figures |\n| --- | ---: | --- |")
    for row in drift():
        print(f"| {' | '.join(row)} |", flush=True)
