from .workloads import METHODS, PER_EXAMPLE, Timing, optimizer, two_steps


class Noise(Timing):
    """Adding noise to four million weights."""

    params, param_names = ["float32", "float16", "bfloat16", "float64"], ["dtype"]

    def setup(self, dtype):
        import torch

        import zobench

        weights = torch.zeros(2048, 2048, dtype=getattr(torch, dtype), requires_grad=True)
        self.optimizer = zobench.MeZO([weights])
        self.moved = self.optimizer.weights + self.optimizer.noise() * 1e-3
        self.time_pass(dtype)

    def time_pass(self, dtype):
        self.optimizer.assign({self.optimizer.weights: self.moved})


class Optimizer(Timing):
    """A method alone, on a million weights with a closure that does nothing."""

    params, param_names = [name for name in METHODS if name not in PER_EXAMPLE], ["method"]
    # A shared machine has slow spells of a second or so, which six such short samples fit inside.
    repeat = (6, 400, 2.0)

    def setup(self, method):
        self.optimizer = optimizer(method)

    def time_two_steps(self, method):
        two_steps(lambda: self.optimizer.step(lambda: 1.0))

    def track_state_bytes(self, method):
        entries = self.optimizer.state_dict()["state"].values()
        return sum(tensor.nbytes for entry in entries for tensor in entry.values())

    def track_forwards_in_two_steps(self, method):
        calls = []
        two_steps(lambda: self.optimizer.step(lambda: calls.append(1) or 1.0))
        return len(calls)

    track_state_bytes.unit = "bytes"
    track_forwards_in_two_steps.unit = "forwards"
