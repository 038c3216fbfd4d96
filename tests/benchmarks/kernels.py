from .workloads import METHODS, Timing, optimizer, two_steps


class Noise(Timing):
    """Adding noise to four million weights."""

    params, param_names = ["float32", "float16", "bfloat16", "float64"], ["dtype"]

    def setup(self, dtype):
        import torch

        from zobench.kernels.backends import backend_for
        from zobench.kernels.expr import gaussian
        from zobench.kernels.space import Space

        tensors = [torch.zeros(2048, 2048, dtype=getattr(torch, dtype))]
        self.weights = Space.of(tensors, backend_for).wrap(tensors)
        self.moved = self.weights + gaussian(1) * 1e-3
        self.time_pass(dtype)

    def time_pass(self, dtype):
        self.weights.space.sweep({self.weights: self.moved})


class Optimizer(Timing):
    """A method alone, on a million weights with a closure that does nothing."""

    params, param_names = METHODS, ["method"]
    # A shared machine has slow spells of a second or so, which six such short samples fit inside.
    repeat = (6, 400, 2.0)

    def setup(self, method):
        self.optimizer = optimizer(method)

    def time_two_steps(self, method):
        two_steps(lambda: self.optimizer.step(lambda: 1.0))

    def track_state_bytes(self, method):
        from zobench.estimators.base import state_bytes

        return state_bytes(self.optimizer.state_dict())

    def track_forwards_in_two_steps(self, method):
        calls = []
        two_steps(lambda: self.optimizer.step(lambda: calls.append(1) or 1.0))
        return len(calls)

    track_state_bytes.unit = "bytes"
    track_forwards_in_two_steps.unit = "forwards"
