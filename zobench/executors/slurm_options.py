"""From the user's executor options, and a job's needs, to submitit's parameters."""

import math
from collections.abc import Mapping
from typing import Any

from zobench.errors import UsageError
from zobench.executors.context import Needs

_GENERAL = {"name", "timeout_min", "gpus_per_node", "mem_gb", "cpus_per_task", "stderr_to_stdout"}
_GPU_REQUESTS = {"gpus", "gpus_per_node", "gpus_per_task", "gpus_per_socket", "num_gpus"}
_MEMORY_REQUESTS = {"mem", "mem_gb", "mem_per_cpu", "mem_per_gpu"}
_CORES = 4
# Notice of the time limit: enough to finish a step, and to write to a busy shared disk.
_STEP_SECONDS, _DISK_BYTES_PER_SECOND = 120, 2e8


def _has_break(value: Any) -> bool:
    """It would end its #SBATCH line, and the rest would run as a command."""
    parts = [*value, *value.values()] if isinstance(value, Mapping) else [value]
    return any("\n" in str(part) or "\r" in str(part) for part in parts)


def parameters(
    options: Mapping[str, Any], cluster: str, device: str, needs: Needs
) -> dict[str, Any]:
    """SLURM refuses two requests for one resource, so a default gives way to any of the user's."""
    if broken := [
        name for name, v in options.items() if not name.endswith("setup") and _has_break(v)
    ]:
        raise UsageError(f"The executor option {broken[0]} holds a line break. Remove it.")
    given = {name.removeprefix("slurm_").replace("-", "_"): v for name, v in options.items()}
    extra = dict(given.pop("additional_parameters", None) or {})
    if "gpus" in given:  # submitit has no parameter for it
        extra["gpus"] = given.pop("gpus")
    asked = given | {name.replace("-", "_"): value for name, value in extra.items()}

    chosen: dict[str, Any] = {"name": "zobench", "timeout_min": 240}
    if not (device == "cpu" or asked.keys() & _GPU_REQUESTS or "gpu" in str(asked.get("gres"))):
        chosen["gpus_per_node"] = 1
    if cluster == "slurm":
        if not asked.keys() & _MEMORY_REQUESTS:
            chosen["mem_gb"] = math.ceil(needs.host_bytes / 2**30)
        if not asked.keys() & {"cpus_per_task", "cpus_per_gpu"}:
            chosen["cpus_per_task"] = _CORES
        notice = _STEP_SECONDS + needs.checkpoint_bytes / _DISK_BYTES_PER_SECOND
        minutes = asked.get("time", (chosen | asked)["timeout_min"])
        # A job that is given notice as it starts would never advance.
        chosen["signal_delay_s"] = int(
            min(notice, 30 * minutes if isinstance(minutes, int) else notice)
        )
    chosen |= given | ({"additional_parameters": extra} if extra else {})

    def spelled(name: str, value: Any) -> str:
        typed_gpus = name == "gpus_per_node" and isinstance(value, str)
        as_it_is = (name in _GENERAL and not typed_gpus) or name.startswith(f"{cluster}_")
        return name if as_it_is else f"{cluster}_{name}"

    # 0 leaves a resource to the site's default.
    return {spelled(n, v): v for n, v in chosen.items() if not (n in _GENERAL and v == 0)}
