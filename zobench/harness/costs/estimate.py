"""The time, memory and disk that a run will take, from the calibration."""

import math

from zobench.budgets import BUDGETS, Cost
from zobench.estimators.core.objective import BACKWARD_PASSES
from zobench.harness.costs.calibration import Calibration
from zobench.harness.costs.method_costs import TWO_POINTS, Cycle, MethodCost, cycle_of
from zobench.harness.costs.task_costs import TaskCost
from zobench.training.batches import anchor_size
from zobench.training.spec import RunSpec

# Assumed, not measured.
_STEP_OVERHEAD = 3e-5  # seconds in the loop; it matters only for the quadratic
_RUN_OVERHEAD = 0.05  # seconds to claim a run, try its method on toy weights and store its result
_DISK_BYTES_PER_SECOND = 5e8
_RESULT_BYTES = 30_000

_FREE = MethodCost(0.0, 0.0, 0, 0)


def estimate_seconds(spec: RunSpec, calibration: Calibration) -> float | None:
    """All that a worker spends on a run, from loading the model to storing the result."""
    model, task = calibration.model, calibration.tasks.get(spec.setup.task)
    if why_too_large(spec, calibration):
        return 0.0
    if model is None or task is None:
        return None
    info, suite = spec.info, spec.setup.suite
    method = _method_cost(spec, calibration)
    steps, training = _training(spec, task, calibration)
    if steps and not info.is_measured:
        training += max(method.first_step_seconds - method.step_seconds, 0)
    if spec.lengthens:
        replayed = spec.lengthens.limit / info.limit
        training += replayed * (steps * method.step_seconds - training)
    later = min(suite.evaluations + sum(step < steps for step in suite.evaluate_at), steps)
    later = min(later, 3) if info.is_trial and suite.tune_by == "end" else later
    evaluation = task.dev_evaluation * spec.scores_dev + task.test_evaluation * (not info.is_trial)
    selections = 1 + (later + 1) / 2 if later else 1  # if every other one is the best so far
    working = training + later * evaluation
    checkpoints = min(
        steps, working // suite.checkpoint_seconds if suite.checkpoint_seconds else steps
    )
    written = checkpoints * checkpoint_bytes(spec, calibration)
    if keeps_weights(spec, calibration):
        written += (selections - 1) * (model.trainable_bytes + checkpoint_bytes(spec, calibration))
    warm_up = _step(spec, task, _FREE, (1, 0)).seconds if info.limit else 0
    shared = (
        model.load_seconds + task.preparation + warm_up * (1 if warm_up > 1 else 2) + evaluation
    )
    # A worker does those once for all of a seed's methods.
    start = shared / (len(suite.methods) if info.limit else 1) + _RUN_OVERHEAD
    return start + working + selections * model.checksum_seconds + written / _DISK_BYTES_PER_SECOND


def estimate_steps(spec: RunSpec, calibration: Calibration) -> float | None:
    """How many steps the run's budget allows."""
    if (task := calibration.tasks.get(spec.setup.task)) is None:
        return None
    return _training(spec, task, calibration)[0]


def _training(spec: RunSpec, task: TaskCost, calibration: Calibration) -> tuple[float, float]:
    """Steps and seconds. A run ends before the first step that would pass its limit."""
    cycle, method = cycle_for(spec, calibration), _method_cost(spec, calibration)
    first, other = (_step(spec, task, method, calls) for calls in (cycle.first, cycle.others))
    charged = _charged(spec, first, cycle.first[1] > 0), _charged(spec, other, cycle.others[1] > 0)
    opening, each = (max(BUDGETS[spec.info.budget].spent(step), 1e-9) for step in charged)
    cycles, rest = divmod(spec.info.limit, opening + (cycle.length - 1) * each)
    firsts, others = cycles, cycles * (cycle.length - 1)
    if rest >= opening:
        firsts, others = firsts + 1, others + math.floor((rest - opening) / each)
    return firsts + others, firsts * first.seconds + others * other.seconds


def _charged(spec: RunSpec, step: Cost, anchored: bool) -> Cost:
    if not spec.info.price:
        return step
    examples = step.forwards * spec.forward_size
    return step._replace(seconds=examples * spec.info.price["anchored" if anchored else "ordinary"])


def _step(spec: RunSpec, task: TaskCost, method: MethodCost, calls: tuple[float, float]) -> Cost:
    suite, data = spec.setup.suite, spec.setup.data
    rows = len(data.train) if data else 1
    sizes = (spec.setup.mean_batch_size, anchor_size(suite, rows))
    examples = sum(count * size for count, size in zip(calls, sizes, strict=True))
    backward = task.backward_per_example / (1 + BACKWARD_PASSES)
    seconds = examples * (backward if spec.method.first_order else task.forward_per_example)
    seconds += method.step_seconds + _STEP_OVERHEAD
    return Cost(1, examples / spec.forward_size, seconds)


def _method_cost(spec: RunSpec, calibration: Calibration) -> MethodCost:
    """It was measured on the suite's trained weights, and says nothing of a row's own."""
    has_others = spec.setup.suite.trainable != spec.info.protocol.get("trainable", "all")
    return _FREE if has_others else calibration.methods.get(spec.method.name, _FREE)


def cycle_for(spec: RunSpec, calibration: Calibration) -> Cycle:
    if spec.method.name in calibration.hung:
        return TWO_POINTS
    return cycle_of(spec.method, spec.info.hyperparameters)


def _state_bytes(spec: RunSpec, calibration: Calibration) -> int:
    method = _method_cost(spec, calibration)
    if not (spec.info.limit and method.toy_state_bytes):
        return 0
    return (
        method.state_bytes * cycle_for(spec, calibration).toy_state_bytes // method.toy_state_bytes
    )


def least_bytes(spec: RunSpec, calibration: Calibration) -> int:
    """Weights, state and gradients: what no smaller batch can save."""
    if (model := calibration.model) is None:
        return 0
    has_gradients = spec.method.first_order and _method_cost(spec, calibration) is not _FREE
    gradients = model.trainable_bytes if has_gradients and spec.info.limit else 0
    return model.model_bytes + _state_bytes(spec, calibration) + gradients


def estimate_bytes(spec: RunSpec, calibration: Calibration) -> int | None:
    """The run's peak memory, as its result will report it."""
    if (task := calibration.tasks.get(spec.setup.task)) is None:
        return None
    backward = task.backward_bytes if spec.method.first_order else 0
    return least_bytes(spec, calibration) + max(task.forward_bytes, backward)


def why_too_large(spec: RunSpec, calibration: Calibration) -> str:
    """Empty unless the run cannot fit on a worker, with a batch of any size."""
    needed = least_bytes(spec, calibration)
    if needed <= calibration.memory_capacity:
        return ""
    return (
        f"{spec.method.name} needs {size(needed)} for weights and state, and the device has "
        f"{size(calibration.memory_capacity)}."
    )


def checkpoint_bytes(spec: RunSpec, calibration: Calibration) -> int:
    weights = calibration.model.trainable_bytes if calibration.model else 0
    return weights + _state_bytes(spec, calibration)


def kept_bytes(spec: RunSpec, calibration: Calibration) -> float:
    """What stays on disk once the run has finished."""
    cycle, steps = cycle_for(spec, calibration), estimate_steps(spec, calibration) or 0
    weights = calibration.model.trainable_bytes if calibration.model else 0
    return (
        _RESULT_BYTES + 4 * steps * sum(cycle.others) + weights * keeps_weights(spec, calibration)
    )


def keeps_weights(spec: RunSpec, calibration: Calibration) -> bool:
    is_lost = not cycle_for(spec, calibration).replayable and spec.info.role == "run"
    return spec.setup.suite.save or is_lost


def size(count: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= scale:
            return f"{count / scale:.{0 if count >= 100 * scale else 1}f} {unit}"
    return f"{count / 1e3:.0f} kB"
