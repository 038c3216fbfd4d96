"""What can be found out about a command before any weights are loaded."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from zobench import registry
from zobench.errors import UsageError, unknown
from zobench.harness.inputs import Inputs
from zobench.registry import split_variant
from zobench.results.identity import digest
from zobench.suites.keys import Suite
from zobench.suites.reading import ResolvedSuite
from zobench.tasks.source import Source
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


def with_room_for_answers(inputs: Inputs, suite: Suite, seeds: Sequence[int]) -> Inputs:
    """With a limit on generation that cuts none of a user's own gold answers."""
    sources = dict(inputs.sources)
    for task, source in inputs.sources.items():
        spec, most = source.spec, source.spec.max_new_tokens
        if not (
            inputs.model and spec.answer_column and spec.has_own_data and spec.scoring.generates
        ):
            continue
        from zobench.models.files.reading import read_tokenizer_and_config

        settings = model_settings(inputs.setups[0], "cpu")
        tokenizer = read_tokenizer_and_config(inputs.model, settings)[0]
        for (answer, *_), rows, index in source.values(spec.answer_column):
            if len(answer.encode()) >= most:  # a token has a byte at least
                forms = tokenizer([answer, f" {answer}"], add_special_tokens=False, verbose=False)
                most = max(most, *map(len, forms.input_ids))
            if most > spec.max_new_tokens and "max_new_tokens" in spec.model_fields_set:
                raise UsageError(
                    f"{rows.place(index)}: the answer has {most} tokens, so no model could give it "
                    f"within max_new_tokens = {spec.max_new_tokens}. Leave that key out."
                )
        if most > spec.max_new_tokens:
            sources[task] = source.with_keys(max_new_tokens=most)
    if all(sources[task] is source for task, source in inputs.sources.items()):
        return inputs
    roomy = Inputs(inputs.methods, inputs.model, sources)
    return replace(roomy, setups=roomy.setups_for(suite, seeds))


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
    from zobench.models.files.reading import dtype_warning, read_tokenizer_and_config

    settings, sources = model_settings(inputs.setups[0], "cpu"), {}
    tokenizer, config = read_tokenizer_and_config(model, settings)
    specials = [each.content for each in tokenizer.added_tokens_decoder.values() if each.special]
    notes = list(filter(None, [dtype_warning(model, settings, config)]))
    for note in notes:
        log.warning("%s", note)
    for task, setup in {setup.task: setup for setup in inputs.setups}.items():
        source, data, settings = inputs.sources[task], setup.data, model_settings(setup, "cpu")
        assert data is not None
        names = [*data.corrections, *corrections(model, settings, data.scoring, data.check_rows)]
        if data.scoring.has_markers and _holds_markers(source, specials):
            names.append("special tokens are real")
        sources[task] = replace(
            source,
            fingerprint=digest([source.fingerprint, names]) if names else source.fingerprint,
            warnings=[*source.warnings, *notes],
        )
    setups = [replace(s, task_fingerprint=sources[s.task].fingerprint) for s in inputs.setups]
    return replace(inputs, sources=sources, setups=setups)


def _holds_markers(source: Source, markers: Sequence[str]) -> bool:
    spec, pattern = source.spec, re.compile("|".join(map(re.escape, markers)) or "(?!)")
    values = (
        v for field in (*spec.text_fields, *spec.list_fields) for v, *_ in source.values(field)
    )
    return any(pattern.search(str(value)) for value in chain([spec.template], values))
