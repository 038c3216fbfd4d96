import statistics
from typing import Any

import numpy as np
import torch

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.lozo import RIGHT_STREAM
from zobench.estimators.validation import FRACTION, POSITIVE, RATE, Around, Choice, whole
from zobench.kernels.expr import Expr, by_shape, combine, outer
from zobench.kernels.stacks import in_stacks
from zobench.kernels.torch_internals import copy_each
from zobench.kernels.window import View, Window
from zobench.migrations import Conditions


def _rows(a: torch.Tensor, *sums: torch.Tensor) -> torch.Tensor:
    """For a stack of tensors: the column sums of each uₖ, and below them a."""
    return torch.stack([*sums, a], 1).view(len(a), len(sums) + 1, -1)


def _moved(gains: torch.Tensor, a: torch.Tensor, *sums: torch.Tensor) -> torch.Tensor:
    return a + (gains.to(a)[:, None] @ _rows(a, *sums)).view_as(a)


class LOREN(ZOEstimator):
    """Evolution strategies with momentum, whose noise shrinks along one learned direction.

    Each m × n tensor has a vector a, and A is a on every row. With s = m‖a‖², q = √(ρ + s) and
    κ = (√ρ + q)/(s·q), and for each of K Gaussian uₖ:

        cₖ = ⟨A, uₖ⟩,  zₖ = uₖ − κ·cₖ·A,  wₖ = L(x + ε·zₖ) − the mean of those losses

    Then for each k in turn, with g = wₖ·zₖ/(ε(K−1)): M ← β·M + g and x ← x − η·M for matrices,
    x ← x − η·g for vectors, and a descends the rows' sum of wₖε²[cₖuₖ − A − κ(cₖ² − s)A]/(q(K−1)).
    K forward passes. The state is M and a, with scratch for the largest tensor.

    Seung, Lee and Ko, AAAI 2026.

    As in the authors' code, the covariance acts on a whole tensor, where the paper has each row. K
    = 6 is the paper's, at second hand. At the released rates a barely moves, and tables say when it
    did not.

    Args:
        queries: The number of probes K.
        beta: The momentum's decay β.
        damping: ρ.
        direction_rate: The rate of a.
    """

    options = {"queries": 6, "beta": 0.9, "damping": 0.1, "direction_rate": 1e-3}
    rules = {"queries": whole(2), "beta": FRACTION, "damping": POSITIVE, "direction_rate": RATE}
    search_space = {"lr": Around(10), "queries": Choice(4, 6, 10)}
    _window: Window | None = None

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        return 3 if conditions.on_gpu else 1

    def advance(self, closure: Closure, anchor: Closure) -> None:
        count, eps, beta, damping = map(self.hyper.get, ("queries", "eps", "beta", "damping"))
        assert count and eps and damping and beta is not None
        momentum = self.buffer("momentum", cover="matrices")
        a = self.buffer("direction", precision="full", shape=lambda rows, columns: (1, columns))
        if self.due():
            self.assign({a: self.noise(RIGHT_STREAM, step=0)})
        on_rows = by_shape(outer(self.scratch("ones", 1.0, shape=lambda m, n: (m, 1)), a), a)

        sums = self._column_sums(count)
        rows = np.array([len(t) if t.ndim >= 2 else 1 for t in self.weights.held])
        each: Any = in_stacks if self.algorithm_version >= 3 else map
        products = np.array(torch.stack([*each(self._products, a.held, *sums)]).tolist()).T
        c, s = products[:-1], rows * products[-1]
        q = np.sqrt(damping + s)
        kappa = (damping**0.5 + q) / (s * q)
        noises = [self.noise(k) for k in range(count)]

        def mixed(gains: np.ndarray) -> Expr:
            """Σ gainₖ·zₖ."""
            return combine(gains.tolist(), noises) - self.by_tensor(kappa * (gains @ c)) * on_rows

        probes = (u - self.by_tensor(kappa * ck) * on_rows for u, ck in zip(noises, c, strict=True))
        losses = self.losses_along(closure, (z * eps for z in probes))
        w = (np.array(losses) - statistics.fmean(losses)) / (count - 1)
        # The K updates of M and x in turn, as one.
        left = beta ** np.arange(count)[::-1]
        carried, total = beta * left.sum(), left[::-1].cumsum()[::-1]
        direction = by_shape(momentum * carried + mixed(w / eps * total), mixed(w / eps))
        self.descend(direction, {momentum: momentum * beta**count + mixed(w / eps * left)})

        rates = self.hyper["direction_rate"] * eps**2 / q
        shrinks = rows * (w @ (1 + kappa * (c**2 - s)))
        if self.algorithm_version < 3:
            gains = torch.from_numpy(w[:, None] * c).to(a.held[0])
            for i, (own, *u) in enumerate(zip(a.held, *sums, strict=True)):
                pull = gains[:, i].to(own) @ torch.stack(u).view(count, -1)
                own.view(-1).sub_(pull - shrinks[i] * own.view(-1), alpha=rates[i])
            return
        gains = torch.from_numpy(np.vstack([-rates * w[:, None] * c, rates * shrinks]).T)
        gains = gains.to(a.held[0], non_blocking=True)
        copy_each(a.held, in_stacks(_moved, gains.unbind(), a.held, *sums))

    def _products(self, a: torch.Tensor, *sums: torch.Tensor) -> torch.Tensor:
        """Each cₖ, and then ‖a‖²."""
        if self.algorithm_version >= 3:
            return (_rows(a, *sums) @ a.view(len(a), -1, 1))[..., 0]
        a = a.view(-1)
        return torch.cat([torch.stack(sums).view(len(sums), -1) @ a, (a @ a)[None]])

    def _column_sums(self, count: int) -> list[list[torch.Tensor]]:
        """For each uₖ, those of each tensor."""
        if self._window is None or self._window.space is not self.weights.space:
            self._window = Window(self.weights.space)
        found = []
        for k in range(count):
            sums = self.scratch(f"sums{k}", cover="all", shape=lambda rows, columns: (1, columns))
            self.assign({sums: self.noise(k)})  # right for vectors, which are one row
            u, held = View(self._window, self.noise(k)), sums.held
            for i in (i for i, tensor in enumerate(self.weights.held) if tensor.ndim >= 2):
                torch.sum(u.whole(i).flatten(1), 0, keepdim=True, out=held[i])
            found.append(held)
        return found

    @property
    def scratch_bytes(self) -> int:
        return super().scratch_bytes + (self._window.nbytes if self._window else 0)

    def diagnostics(self) -> dict[str, float]:
        if "direction" not in self._buffers:
            return {}
        a = self._buffers["direction"].vector
        change = a - self.noise(RIGHT_STREAM, step=0)
        moved, size = a.space.sweep({}, [change.square(), a.square()])
        return {"direction_change": float(moved / size) ** 0.5}
