"""Faults in a command that can be found before any weights are loaded."""

from zobench import registry
from zobench.errors import unknown
from zobench.harness.inputs import Inputs
from zobench.suites.reading import ResolvedSuite
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import model_settings


def check_method_settings(resolved: ResolvedSuite, inputs: Inputs) -> None:
    """A typo is an error even in the settings of a method that this command does not run."""
    known = dict.fromkeys([*registry.available(), *(method.name for method in inputs.methods)])
    # A suite file may name plugins that this command leaves out.
    has_plugins = ".py:" in str(resolved.listed_methods)
    layer = resolved.changes if has_plugins else resolved.customised
    for name in [*layer.get("method", {}), *layer.get("grid", {})]:
        if name not in known:
            raise unknown("method", name, known)
        if name in registry.BUILT_IN:
            resolve_hyperparameters(registry.find(name), resolved.suite.hyperparameters(name, ""))


def check_tokenising(inputs: Inputs) -> None:
    for setup in inputs.setups:
        # Other seeds draw other rows, but a fault in a template or label word shows in the first.
        if setup.model and setup.data and setup.seed == inputs.setups[0].seed:
            from zobench.models.loading import check_examples

            check_examples(setup.model, model_settings(setup.suite, "cpu"), setup.data)
