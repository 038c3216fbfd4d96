"""Evolution strategies: x ← x − η·Σ sᵢ·uᵢ / N, with sᵢ the standardised loss at x + ε·uᵢ."""

from functools import partial
from typing import Any

import torch

from .base import Closure, Textbook, widen


class ES(Textbook):
    def __init__(self, params: Any, *, population: int = 30, **common: Any) -> None:
        super().__init__(params, **common)
        self.population = population

    def advance(self, closure: Closure, anchor: Closure) -> None:
        members = [partial(self.draw, stream=k) for k in range(self.population)]
        losses = torch.tensor([self.probe_ahead(closure, u) for u in members], dtype=torch.float64)
        scores = ((losses - losses.mean()) / (losses.std(correction=0) + 1e-8)).tolist()

        def direction(i: int) -> torch.Tensor:
            terms = (score * widen(u(i)) for score, u in zip(scores, members, strict=True))
            return sum(terms, start=widen(torch.zeros_like(self.params[i]))) / self.population

        self.descend(direction)
