"""What bounds a step on a GPU, counted without one."""

import importlib.metadata
import importlib.util

from .workloads import METHODS, trainer, two_steps


class Host:
    """On short prompts a GPU waits for the host, and the host for each value that it reads."""

    params = [*[f"masked {method}" for method in METHODS], "causal mezo"]
    param_names = ["run"]

    def setup(self, run):
        from studies.speed.dry_run import counting_host_work, recording_launches

        with recording_launches():
            # Not the cached trainer, which is to go on with real kernels.
            step = trainer.__wrapped__(*run.split()).step
            two_steps(step)
        with counting_host_work() as self.work:
            two_steps(step)

    def track_operations_per_step(self, run):
        return self.work.operations / 2

    def track_waits_per_step(self, run):
        return self.work.waits / 2

    def track_copies_from_the_host_per_step(self, run):
        return self.work.copies / 2

    track_copies_from_the_host_per_step.unit = "copies"
    track_operations_per_step.unit = "operations"
    track_waits_per_step.unit = "waits"


if importlib.util.find_spec("triton"):

    class H100:
        """Between them, these methods use noise, state, roots and both kinds of product."""

        params, param_names = ["mezo", "conmezo", "hizoo", "lozo", "subzero"], ["method"]
        timeout = 180
        # asv compares only results of one version.
        version = f"triton {importlib.metadata.version('triton')}"

        def track_instructions_per_weight(self, method):
            from studies.speed.instructions import STEPS, passes_of

            return sum(each.instructions for each in passes_of(method)) / STEPS

        track_instructions_per_weight.unit = "instructions"

    class Registers:
        params, param_names, timeout, version = METHODS, ["method"], 180, H100.version

        def track_stack_bytes(self, method):
            from studies.speed.gpu_work import stack_bytes

            return stack_bytes(trainer.__wrapped__("masked", method).step)

        track_stack_bytes.unit = "bytes"
