"""What can be found out about a command before any weights are loaded."""

import logging
from dataclasses import replace

from zobench import registry
from zobench.errors import unknown
from zobench.harness.inputs import Inputs
from zobench.registry import split_variant
from zobench.results.identity import digest
from zobench.suites.reading import ResolvedSuite
from zobench.training.problem import model_settings

log = logging.getLogger(__name__)


def check_method_settings(resolved: ResolvedSuite, inputs: Inputs) -> None:
    """A typo is an error even in the settings of a method that this command does not run."""
    known = dict.fromkeys([*registry.available(), *(method.name for method in inputs.methods)])
    # A suite file may name plugins that this command leaves out.
    has_plugins = ".py:" in str(resolved.listed_methods)
    layer = resolved.changes if has_plugins else resolved.customised
    for name in [*layer.get("method", {}), *layer.get("grid", {})]:
        if name not in known and split_variant(name)[0] not in known:
            raise unknown("method", name, known)


def check_tokenising(inputs: Inputs) -> None:
    for setup in inputs.setups:
        # Other seeds draw other rows, but a fault in a template or label word shows in the first.
        if setup.model and setup.data and setup.seed == inputs.setups[0].seed:
            from zobench.models.loading import check_examples

            for note in check_examples(setup.model, model_settings(setup, "cpu"), setup.data):
                log.warning("%s", note)
                inputs.sources[setup.task].warnings.append(note)


def fitted_to_model(inputs: Inputs) -> Inputs:
    """The inputs with a warning about the dtype, and with corrected tasks under new fingerprints.

    A task's fingerprint is part of its runs' ids and splits tables, so a result that was computed
    wrongly is neither reused nor pooled.
    """
    if (model := inputs.model) is None:
        return inputs
    from zobench.models.corrections import corrections
    from zobench.models.files.reading import dtype_warning, read_tokenizer_and_config, unread

    settings, sources = model_settings(inputs.setups[0], "cpu"), {}
    config = read_tokenizer_and_config(model, settings)[1]
    notes = list(filter(None, [dtype_warning(model, settings, config), unread(model, settings)]))
    for note in notes:
        log.warning("%s", note)
    for task, setup in {setup.task: setup for setup in inputs.setups}.items():
        source, data, settings = inputs.sources[task], setup.data, model_settings(setup, "cpu")
        assert data is not None
        names = [*data.corrections, *corrections(model, settings, data.scoring, data.check_rows)]
        sources[task] = replace(
            source,
            fingerprint=digest([source.fingerprint, names]) if names else source.fingerprint,
            warnings=[*source.warnings, *notes],
        )
    setups = [replace(s, task_fingerprint=sources[s.task].fingerprint) for s in inputs.setups]
    return replace(inputs, sources=sources, setups=setups)
