"""What `compile = true` would compile for the tasks that need no download."""

import dataclasses

from .workloads import setups


class Shapes:
    params, param_names = ["toy-sentiment", "toy-topic", "causal"], ["task"]

    def setup(self, task):
        from studies.speed.padding import padding_of
        from zobench.harness.inputs import gather
        from zobench.suites.reading import load_suite

        if task == "causal":
            eager = setups()["causal"]
            suite = eager.suite.model_copy(update={"compile": True})
            chosen = [dataclasses.replace(eager, suite=suite)]
        else:
            suite = load_suite(
                "quick", {"tasks": task, "compile": True, "steps": 100, "seeds": "0-9"}
            ).suite
            chosen = gather(suite, suite.seeds).setups
        self.padding = padding_of(chosen, suite.steps)

    def track_distinct_shapes(self, task):
        return self.padding.shapes

    def track_padded_tokens(self, task):
        """Fewer shapes could be had for more padding."""
        return round(100 * self.padding.tokens, 1)

    track_distinct_shapes.unit = "shapes"
    track_padded_tokens.unit = "percent"
