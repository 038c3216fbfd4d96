"""The first job of a command: what the workers are, and what each task and method costs there."""

import contextlib
import json
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from statistics import median
from typing import Any, TypeVar

import torch

from zobench import registry
from zobench.errors import UsageError
from zobench.estimators.core.slope_noise import SlopeNoise
from zobench.executors.context import Context, Interrupted, Needs, ProgressUpdate
from zobench.files import atomic_path
from zobench.harness.costs.method_costs import MethodCost, measure_method, sample_weights
from zobench.harness.costs.prices import PriceList, merged, priced, rows_to_price
from zobench.harness.costs.task_costs import TaskCost, measure_noise, measure_task, probe_radii
from zobench.harness.costs.tf32 import Tf32Error, tf32_error
from zobench.harness.costs.timer import take_turns, timed
from zobench.kernels.matmul import choose_matmul, has_tf32
from zobench.kernels.torch_internals import is_out_of_memory, keeping_global_settings
from zobench.results.identity import digest, price_key
from zobench.results.run import slowdowns
from zobench.results.schema import RunInfo
from zobench.tensor_files import checksum
from zobench.training import machine, model_cache
from zobench.training.device.watchdog import HungError
from zobench.training.job import needs_of
from zobench.training.problem import Problem, build_problem, load_model, model_settings
from zobench.training.spec import Setup
from zobench.training.state.folder import OutputFolder, exclusive_device_lock

Figures = TypeVar("Figures")

_WORTH_RELOADING = 2e8  # bytes; in the load of a larger model, imports no longer matter
_TOY_SHAPES = {"matrix": [256, 4], "vector": [4]}


@dataclass(frozen=True)
class Speed:
    """ConMeZO's, from which a limit on the measured clock follows."""

    seconds_per_example: float
    seconds_per_step: float


@dataclass(frozen=True)
class ModelCost:
    load_seconds: float
    checksum_seconds: float
    model_bytes: int
    trainable_bytes: int
    shapes: dict[str, list[int]]
    """Of the trainable tensors, by name."""


@dataclass
class Calibration:
    """What could not be measured, for want of memory or because a method fails, is absent."""

    device: str
    hardware: str
    speeds: dict[str, Speed]
    backend: str = ""
    memory_capacity: float = math.inf
    model: ModelCost | None = None
    tasks: dict[str, TaskCost] = field(default_factory=dict)
    methods: dict[str, MethodCost] = field(default_factory=dict)
    slowdowns: dict[str, list[str]] = field(default_factory=dict)
    """By task."""
    warnings: list[str] = field(default_factory=list)
    prices: dict[str, PriceList] = field(default_factory=dict)
    """By task, on the priced clock."""
    hung: set[str] = field(default_factory=set)
    """The methods that have hung in this command."""
    noise: dict[str, list[SlopeNoise]] = field(default_factory=dict)
    """By task, for each ``eps`` that the suite sets."""
    tf32: set[str] = field(default_factory=set)
    """The tasks on which ``matmul = "auto"`` takes TF32."""

    def fitted(self, setup: Setup) -> Setup:
        """With the precision that all methods of its task compute in."""
        widens = any(each.widens for each in self.noise.get(setup.task, ()))
        return replace(setup, suite=setup.suite.with_matmul(setup.task in self.tf32), widens=widens)

    def described(self, setup: Setup) -> RunInfo:
        """What the setup's runs on these workers have in common."""
        info = setup.described(self.device)
        info.hardware, info.slowdowns = self.hardware, self.slowdowns.get(setup.task, [])
        if (cost := self.tasks.get(setup.task)) and cost.dropped_on_rows:
            info.task_fingerprint = digest([setup.task_fingerprint, cost.dropped_on_rows])
        if setup.widens:
            info.task_fingerprint = digest([info.task_fingerprint, "in float32"])
            info.config["widens"] = True
        return info


@dataclass(frozen=True)
class CalibrationJob:
    setups: list[Setup]
    """One for each task."""
    folder: OutputFolder
    store: bool
    methods: Sequence[registry.Method]
    known_prices: Sequence[tuple[str, PriceList]] = ()
    """Those that stored runs were counted at, each with its run's price key."""

    @property
    def needs(self) -> Needs:
        return needs_of(self.setups[0])

    def __call__(self, context: Context) -> Calibration:
        model_cache.clear()
        suite = self.setups[0].suite
        device = machine.resolve_device(suite.device)
        with contextlib.ExitStack() as held:
            if suite.is_timed:
                # This also makes a second command wait for our figures, not measure its own.
                held.enter_context(exclusive_device_lock(machine.device_identity(device), context))
            held.callback(machine.release_memory)
            held.enter_context(keeping_global_settings())
            caught = held.enter_context(warnings.catch_warnings(record=True))
            found = _Measurements(self, device, context).calibration()
        said = (str(each.message) for each in caught if issubclass(each.category, RuntimeWarning))
        found.warnings = list(dict.fromkeys(said))
        return found


class _Measurements:
    """Each figure is read from the output folder if it is there, and measured if not."""

    def __init__(self, job: CalibrationJob, device: str, context: Context) -> None:
        self._job, self._device, self._context = job, device, context
        self._first, self._suite = job.setups[0], job.setups[0].suite
        self._hardware = machine.describe_hardware(device)
        self._backend = machine.backend_name(device, self._suite.dtype)
        self._is_measured = self._suite.is_timed and not self._suite.is_priced
        self._sets_limit = self._is_measured and self._suite.limit is None
        self._takes_steps = self._suite.given_limit != 0
        root = job.folder.root
        has_runs = any(root.glob("runs/*")) or any(root.glob("unfinished/*"))
        self._began_without_tf32 = has_runs and not any(root.glob("calibration/tf32-*"))
        """Such a grid goes on as it began."""
        self._model: Any = None
        self._problems: dict[tuple[str, int], tuple[Problem, float]] = {}

    def calibration(self) -> Calibration:
        found = Calibration(self._device, self._hardware, {}, self._backend)
        found.memory_capacity = machine.memory_capacity(self._device)
        found.model = self._figures(ModelCost, self._cost_key("model"), self._measure_model)
        for number, setup in enumerate(self._job.setups, 1):
            self._say(f"timing {setup.task}, task {number} of {len(self._job.setups)}")
            if found.model is not None:
                found.tf32 |= {setup.task} if self._takes_tf32(setup) else set()
                self._add_task(found, found.fitted(setup))
            if self._sets_limit and setup.task not in found.speeds:
                raise UsageError(
                    f"ConMeZO fails or does not fit in memory on {setup.task}, so no time limit "
                    "can be derived from it. Give one with --limit."
                )
        for setup in map(found.fitted, self._job.setups) if self._suite.is_priced else ():
            found.prices[setup.task] = self._prices(setup, found.described(setup))
        self.clear()
        if found.model is not None and self._takes_steps:
            self._shapes = found.model.shapes
            for method in self._job.methods:
                try:
                    if (cost := self._method_cost(method)) is not None:
                        found.methods[method.name] = cost
                except HungError as error:
                    found.hung.add(method.name)
                    self._context.retire()
                    warnings.warn(f"{method.name}: {error}", RuntimeWarning, stacklevel=2)
        return found

    def _say(self, text: str) -> None:
        self._context.report(ProgressUpdate(None, text))

    def _takes_tf32(self, setup: Setup) -> bool:
        suite, device = self._suite, torch.device(self._device)
        is_open = suite.matmul == "auto" and suite.dtype == "float32" and suite.has_model
        if not (is_open and setup.objective == "loss" and self._takes_steps and has_tf32(device)):
            return False

        def measure() -> Tf32Error:
            if self._began_without_tf32:
                return Tf32Error(1.0)
            eps = min(probe_radii(setup, self._job.methods), default=1e-3)
            return tf32_error(self._prepared(setup)[0], eps)

        # Neither the versions nor the methods, since a new answer would give each run a new id.
        key = [self._hardware, setup.model and setup.model.fingerprint, setup.task_fingerprint]
        error = self._figures(Tf32Error, [*key, suite.trainable], measure, "tf32-")
        return error is not None and error.is_harmless

    def _add_task(self, found: Calibration, setup: Setup) -> None:
        dropped: Sequence[str] = ()
        if self._is_measured:
            # The shortcuts name these runs, so what an earlier command found is not enough.
            prepared = self._unless_too_large(partial(self._prepared, setup))
            dropped = prepared[0].dropped_shortcuts if prepared else ()
        slowed = slowdowns(self._backend, self._device, self._suite.dtype, dropped)
        found.slowdowns[setup.task] = slowed
        if (cost := self._task_cost(setup, slowed)) is not None:
            found.tasks[setup.task] = cost
            found.slowdowns[setup.task] = slowdowns(
                self._backend, self._device, self._suite.dtype, cost.dropped_shortcuts
            )
        if cost and self._takes_steps and self._suite.has_model and setup.objective == "loss":
            each = (self._noise(setup, eps) for eps in probe_radii(setup, self._job.methods))
            found.noise[setup.task] = [noise for noise in each if noise]
            for warning in filter(None, (noise.warning for noise in found.noise[setup.task])):
                if self._suite.rounding == "auto":
                    raise UsageError(f"{setup.task}: {warning} Nothing was trained on them.")
                warnings.warn(f"{setup.task}: {warning}", RuntimeWarning, stacklevel=2)
        if self._sets_limit and (speed := self._speed(found.fitted(setup), slowed)):
            found.speeds[setup.task] = speed

    def _noise(self, setup: Setup, eps: float) -> SlopeNoise | None:
        self._say(f"checking that the slopes on {setup.task} are not noise")
        key = self._cost_key(setup.task_fingerprint, "slope noise", eps, setup.suite.matmul)
        return self._figures(
            SlopeNoise, key, lambda: measure_noise(setup, self._prepared(setup)[0], eps)
        )

    def _loaded(self, setup: Setup) -> Any:
        if setup.model is None:
            return None
        # A classifier's head differs from task to task.
        settings = model_settings(setup, self._device)
        if self._model and replace(self._model.settings, matmul=settings.matmul) != settings:
            self.clear()
        elif self._model:
            choose_matmul(settings.matmul, torch.device(self._device))
        if self._model is None:
            self._say(f"loading {setup.model.name}")
            self._model = load_model(setup, self._device)
        return self._model

    def _prepared(self, setup: Setup) -> tuple[Problem, float]:
        """The task's problem, and the seconds that it took to build."""
        build = partial(build_problem, setup, self._device, self._loaded(setup))
        # Only compiled graphs depend on the batch size.
        if (
            key := (setup.task, setup.suite.compile and setup.suite.batch_size)
        ) not in self._problems:
            self._problems[key] = timed(build, self._device)
        return self._problems[key]

    def clear(self) -> None:
        if self._model is not None:
            self._model, self._problems = None, {}
            machine.release_memory()

    def _measure_model(self) -> ModelCost:
        load = partial(self._loaded, self._first)
        model, seconds = timed(load, self._device)
        if model and sum(p.nbytes for p in model.module.parameters()) < _WORTH_RELOADING:
            del model
            self.clear()
            seconds = timed(load, self._device)[1]
        problem = self._prepared(self._first)[0]
        weights = list(problem.parameters.values())
        trainable_bytes, largest = sum(w.nbytes for w in weights), max(weights, key=torch.numel)
        summing = timed(partial(checksum, [largest]), self._device)[1]
        return ModelCost(
            load_seconds=seconds,
            checksum_seconds=summing * trainable_bytes / largest.nbytes,
            model_bytes=problem.model_bytes,
            trainable_bytes=trainable_bytes,
            shapes={n: list(p.shape) for n, p in problem.parameters.items()}
            if self._model
            else _TOY_SHAPES,
        )

    def _task_cost(self, setup: Setup, slowed: list[str]) -> TaskCost | None:
        backward = self._takes_steps and any(method.first_order for method in self._job.methods)
        key = self._cost_key(
            setup.task_fingerprint,
            self._suite.eval_batch_size,
            backward,
            slowed,
            setup.suite.matmul,
        )
        return self._figures(
            TaskCost,
            key,
            lambda: measure_task(
                setup, self._loaded(setup), *self._prepared(setup), self._device, backward
            ),
        )

    def of(self, setup: Setup) -> Problem:
        if self._context.should_stop():
            raise Interrupted
        return self._prepared(setup)[0]

    def _speed(self, setup: Setup, slowed: list[str]) -> Speed | None:
        def measure() -> Speed | None:
            conmezo = registry.find("conmezo")
            if not (turns := take_turns([conmezo], setup, self, self._device, 1, self._say)[0]):
                return None
            seconds = median(turn.with_load for turn in turns[conmezo])
            return Speed(seconds, 2 * setup.mean_batch_size * seconds)

        # Not the versions: a new limit would give every run of an unfinished grid a new id.
        fingerprints = [setup.model and setup.model.fingerprint, setup.task_fingerprint]
        key = [self._hardware, fingerprints, setup.suite.protocol(), True, *slowed]
        return self._figures(Speed, key, measure)

    def _prices(self, setup: Setup, info: RunInfo) -> PriceList:
        key = price_key(info)
        stored = self._stored(PriceList, f"prices-{key}")
        known = [prices for its_key, prices in self._job.known_prices if its_key == key]
        prices = merged([stored, *known] if stored else known)
        prices = prices or PriceList(key, self._hardware, info.slowdowns)
        if missing := prices.missing(rows_to_price(self._job.methods, setup)):
            prices = priced(prices, missing, setup, self, self._device, self._say)
        if prices != stored:
            self._store(prices, f"prices-{key}")
        return prices

    def _method_cost(self, method: registry.Method) -> MethodCost | None:
        self._say(f"timing {method.name}")
        settings = self._suite.hyperparameters(method.name, self._first.task)
        key = self._cost_key(method.name, method.fingerprint, settings)
        count = sum(map(math.prod, self._shapes.values()))
        return self._figures(
            MethodCost, key, lambda: measure_method(method, self._first, self._sample, count)
        )

    @cached_property
    def _sample(self) -> dict[str, torch.Tensor]:
        return sample_weights(self._shapes, self._suite.dtype, self._device)

    def _cost_key(self, *subject: Any) -> list[Any]:
        model = self._first.model.fingerprint if self._first.model else ""
        workers = [self._hardware, self._backend, machine.library_versions()]
        return [workers, model, self._suite.protocol(), subject]

    def _figures(
        self, kind: type[Figures], key: list[Any], measure: Callable[[], Any], prefix: str = ""
    ) -> Figures | None:
        if self._context.should_stop():
            raise Interrupted
        if earlier := self._stored(kind, prefix + digest(key)):
            return earlier
        figures = self._unless_too_large(measure)
        # Another machine may have got there first, and all must use one limit.
        if earlier := self._stored(kind, prefix + digest(key)):
            return earlier
        if figures is not None:
            self._store(figures, prefix + digest(key))
        return figures

    def _stored(self, kind: type[Figures], name: str) -> Figures | None:
        path = self._job.folder.calibration(name)
        try:
            return (
                kind(**json.loads(path.read_text())[kind.__name__.lower()])
                if path.exists()
                else None
            )
        except (ValueError, KeyError, TypeError):
            self._job.folder.set_aside(path, ValueError(f"{path} is damaged."))
            return None

    def _store(self, figures: Any, name: str) -> None:
        if self._job.store:
            with atomic_path(self._job.folder.calibration(name)) as written:
                written.write_text(json.dumps({type(figures).__name__.lower(): asdict(figures)}))

    @staticmethod
    def _unless_too_large(measure: Callable[[], Figures]) -> Figures | None:
        try:
            return measure()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return None  # each run will record its own status
