"""What the plan says of settings that may not suit the runs that are about to start."""

import math
from collections.abc import Callable, Sequence

from zobench.harness.costs.calibration import Calibration
from zobench.harness.costs.estimate import cycle_for, estimate_steps
from zobench.results import wording
from zobench.results.analysis import tuning_warnings
from zobench.training.run_spec import RunSpec


def warnings_about(specs: Sequence[RunSpec], calibration: Calibration) -> dict[str, str]:
    """Lines for the plan, by their headings."""
    doubts: dict[str, tuple[Callable[[RunSpec], bool], str]] = {
        "other length": (
            lambda spec: tuning_warnings.tuned_for_other_length(
                spec.info, estimate_steps(spec, calibration) or math.nan
            ),
            "tuned for runs over twice as long or short; tune again at this length",
        ),
        "other source": (
            lambda spec: tuning_warnings.tuned_for_other_source(spec.info),
            "tuned for another version of its source code; tune again",
        ),
        "on an edge": (
            lambda spec: tuning_warnings.on_an_edge(spec.info),
            "tuned to the edge of the search",
        ),
        "no replay": (
            lambda spec: not cycle_for(spec, calibration).replayable,
            "it reads more than losses, so its runs keep their weights on disk, go on only from a "
            "checkpoint, and cannot be made longer",
        ),
        "warm-up": (
            lambda spec: tuning_warnings.mostly_warm_up(
                spec.info, estimate_steps(spec, calibration) or 0
            ),
            "most of the run lies inside warmup_steps; set that to a tenth of the run",
        ),
    }
    return {
        heading: f"warning for {wording.some(methods, 8)}: {text}"
        for heading, (applies, text) in doubts.items()
        if (methods := [spec.info.method for spec in specs if applies(spec)])
    }
