from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.core.state import scheduled_rate, set_rate
from zobench.estimators.validation import RATE, Around, number, one_of, whole
from zobench.kernels.expr import Expr

_ANNEALING_FLOORS = {"anchor_lr": 1e-5, "lr": 1e-6}


class MeZOSVRG(ZOEstimator):
    """MeZO with a variance-reducing anchor. Every ``interval`` steps, on the large batch:

        g = p(x, z)·z,  x̄ ← x,  x ← x − η₁·g

    and otherwise, on the minibatch:

        x ← x − η₂·[p(x, z)·z − p(x̄, z)·z + g]

    Two large-batch passes, or four minibatch passes. The state is x̄; g is kept as a step
    number and a slope.

    Gautam et al., "Variance-reduced Zeroth-Order Methods for Fine-Tuning Language Models",
    ICML 2024.

    Only a snapshot with one direction lowers the variance, so that is the default. The released
    annealing has floors that can raise a rate, and ours never do.

    Args:
        lr: The minibatch rate η₂.
        anchor_lr: The large-batch rate η₁.
        interval: Steps between anchors.
        variant: ``"snapshot"`` is the rule above. ``"released"`` is what the released code does:
            no snapshot, and a second direction probed after the first term has been applied.
        anneal: Divide both rates by this when an epoch's loss is over 1.05 times that of two
            epochs before, from the fifth epoch on. 1 is off.
        epoch_steps: The length of an epoch, for annealing.
    """

    options = {
        "anchor_lr": 1e-5,
        "interval": 2,
        "variant": "snapshot",
        "anneal": 1.0,
        "epoch_steps": 16,
    }
    rules = {
        "anchor_lr": RATE,
        "interval": whole(1),
        "variant": one_of("snapshot", "released"),
        "anneal": number("1 or more", lambda factor: factor >= 1),
        "epoch_steps": whole(1),
    }
    follow_lr = ("anchor_lr",)
    search_space = {"anchor_lr": Around(10), "lr": Around(10)}

    def needs_anchor(self) -> bool:
        return self.due(self.hyper["interval"])

    def advance(self, closure: Closure, anchor: Closure) -> None:
        self._update(closure, anchor)
        if self.hyper["anneal"] > 1:
            self._anneal(self.mean_loss)

    def _update(self, closure: Closure, anchor: Closure) -> None:
        z = self.noise()
        snapshot = self.buffer("snapshot") if self.hyper["variant"] == "snapshot" else None
        if self.needs_anchor():
            slope = self.slope(anchor, z)
            store = {} if snapshot is None else {snapshot: self.weights}
            self.descend(slope * z, store, lr=self.per_group("anchor_lr"))
            self.scalars |= {"anchor_slope": slope, "anchor_step": self.steps}
            return
        g = self.noise(step=int(self.scalars["anchor_step"])) * self.scalars["anchor_slope"]
        slope = self.slope(closure, z)
        if snapshot is None:
            self.descend(self._released_terms(closure, slope * z) + g)
        else:
            self.descend((slope - self.slope(closure, z, around=snapshot)) * z + g)

    def _released_terms(self, closure: Closure, first: Expr) -> Expr:
        # The first term is applied as part of the probe, so that a failure can still undo it.
        moved, other, eps = -self.per_group("lr") * first, self.noise(1), self.hyper["eps"]
        ahead = self.loss_at(closure, moved + other * eps)
        behind = self.loss_at(closure, moved - other * eps)
        return first - (ahead - behind) / (2 * eps) * other

    def _anneal(self, loss: float) -> None:
        sums = self.scalars
        sums["epoch_loss"] = sums.get("epoch_loss", 0.0) + loss
        epochs, into_epoch = divmod(self.steps + 1, self.hyper["epoch_steps"])
        if into_epoch:
            return
        if epochs > 4 and sums["epoch_loss"] > 1.05 * sums.get("loss_before_last", float("inf")):
            for group in self.param_groups:
                now = {"anchor_lr": scheduled_rate(group, "anchor_lr"), "lr": group["lr"]}
                # The released floors can raise a smaller rate; these only stop the decrease.
                anchor_lr, group["lr"] = (
                    max(now[name] / group["anneal"], min(floor, now[name]))
                    for name, floor in _ANNEALING_FLOORS.items()
                )
                set_rate(group, "anchor_lr", anchor_lr, group["lr"])
        if "last_loss" in sums:
            sums["loss_before_last"] = sums["last_loss"]
        sums["last_loss"] = sums.pop("epoch_loss")
