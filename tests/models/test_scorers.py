"""Every loss, score and generation equals the stock model's, one example at a time."""

import functools
import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines.stock_forward import causal_loss, masked_loss
from tests.models import cases, tiny
from tests.models.naive import Naive
from zobench.errors import UsageError
from zobench.models.scoring import causal

TASKS = [cases.masked, cases.described, *cases.CAUSAL_TASKS]
every_task = pytest.mark.parametrize("task", TASKS, ids=lambda task: task.__name__)


@pytest.fixture(scope="module")
def model_for(saved):
    """A model and its oracle, which the tests must leave as they are."""

    @functools.cache
    def pair(scoring):
        folder = saved(scoring.kind)
        return cases.loaded(folder, scoring.kind, untie=False), Naive(folder, scoring, [0])

    return pair


@every_task
def test_rows_cut_to_max_length_agree(model_for, task):
    scoring, examples = task(max_length=44 if task is cases.masked else 20)
    cases.assert_agrees(*model_for(scoring), examples)


@settings(max_examples=18)
@given(
    st.sampled_from(TASKS),
    st.lists(st.text("ab \né<", max_size=12).map("x{}".format), min_size=1, max_size=5),
    st.integers(1, 6),
)
def test_any_batch_in_any_micro_batches_has_the_naive_loss(model_for, task, texts, size):
    scoring, examples = task(texts)
    model, naive = model_for(scoring)
    scorer = model.scorer(scoring)
    with torch.no_grad():
        loss = scorer.loss(scorer.collate(scorer.encode(examples), size))
        torch.testing.assert_close(loss, naive.loss(examples), rtol=2e-5, atol=2e-5)


@every_task
def test_backward_gives_the_naive_gradient(model_for, task):
    scoring, examples = task()
    model, naive = model_for(scoring)
    model.module.zero_grad()
    naive.model.zero_grad()
    scorer = model.scorer(scoring)
    with torch.no_grad():
        batch = scorer.collate(scorer.encode(examples), micro_batch_size=2)
        before = scorer.loss(batch)
        loss = scorer.backward(batch)
    naive.loss(examples).backward()
    torch.testing.assert_close(loss, before)
    for name, parameter in model.trainable().items():
        expected = naive.model.get_parameter(name).grad
        torch.testing.assert_close(parameter.grad, expected, rtol=1e-3, atol=2e-5)


@every_task
def test_a_batch_follows_the_weights_and_nothing_else(saved, task):
    scoring, examples = task()
    model = cases.loaded(saved(scoring.kind), scoring.kind, untie=False)
    naive = Naive(saved(scoring.kind), scoring, [0])
    naive.describer = Naive(saved(scoring.kind), scoring).model
    scorer = model.scorer(scoring)
    rows = scorer.encode(examples)
    batch, noise = scorer.collate(rows), torch.Generator().manual_seed(0)
    with torch.no_grad():
        first = scorer.loss(batch)
        scorer.evaluate(rows[1:], 2)
        assert scorer.loss(batch) == first == scorer.loss(scorer.collate(rows))
        for name, parameter in model.trainable().items():
            parameter += 0.05 * torch.randn(parameter.shape, generator=noise)
            naive.model.get_parameter(name).copy_(parameter)
        assert scorer.loss(batch) != first
        assert scorer.loss(batch).item() == pytest.approx(naive.loss(examples).item(), rel=1e-4)


@pytest.mark.parametrize("task", [cases.masked, cases.described, cases.token_loss])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float16", 0.01), ("bfloat16", 0.05)])
def test_half_precision_keeps_the_shortcuts_and_a_float32_loss(
    saved, model_for, task, dtype, tolerance
):
    scoring, examples = task()
    model = cases.loaded(saved(scoring.kind), scoring.kind, dtype=dtype)
    full, naive = model_for(scoring)
    assert {parameter.dtype for parameter in model.module.parameters()} == {getattr(torch, dtype)}
    assert model.forward.shortcuts == full.forward.shortcuts
    scorer = model.scorer(scoring)
    loss = scorer.loss(scorer.collate(scorer.encode(examples)))
    assert (loss.dtype, loss.shape) == (torch.float32, ())
    assert loss.item() == pytest.approx(naive.loss(examples).item(), rel=tolerance)


@every_task
def test_evaluate_gives_nan_for_what_was_not_asked(model_for, task):
    scoring, examples = task()
    scorer = model_for(scoring)[0].scorer(scoring)
    rows = scorer.encode(examples)
    both = scorer.evaluate(rows, 2)
    loss_only, score_only = (scorer.evaluate(rows, 2, **{off: False}) for off in ("score", "loss"))
    assert (loss_only.loss, score_only.score) == pytest.approx(both)
    assert both == pytest.approx(scorer.evaluate(rows, len(rows)), rel=1e-5)
    assert math.isnan(loss_only.score)
    assert math.isnan(score_only.loss)


@pytest.mark.parametrize("task", [cases.masked, cases.described])
def test_rows_may_have_candidates_of_their_own(model_for, task):
    scoring, examples = task()
    examples[1] = replace(examples[1], candidates=(" good", " terrible"))
    cases.assert_agrees(*model_for(scoring), examples)


def test_a_tie_goes_to_the_first_candidate_and_nan_to_none(saved):
    scoring, examples = cases.one_token()
    model = cases.loaded(saved("causal"), "causal")
    scorer = model.scorer(scoring)
    rows = scorer.encode(examples)
    model.module.lm_head.weight.data.zero_()
    assert scorer.predict(rows, 2) == [0] * len(rows)
    model.module.lm_head.weight.data.fill_(math.nan)
    assert scorer.evaluate(rows, 2).score == 0
    assert math.isnan(scorer.error(scorer.collate(rows)))


def test_many_option_tokens_are_scored_in_several_passes(model_for, monkeypatch):
    scoring, examples = cases.token_loss()
    model, naive = model_for(scoring)
    limit = 30 * model.module.config.vocab_size
    monkeypatch.setitem(causal._LOGITS_PER_PASS, "cpu", limit)
    cases.assert_agrees(model, naive, examples)
    sizes, scorer = [], model.scorer(scoring)
    rows = scorer.encode(examples)
    with model.module.lm_head.register_forward_hook(lambda _, __, out: sizes.append(out.numel())):
        scorer.evaluate(rows, len(rows))
    assert 0 < max(sizes) <= limit


@pytest.mark.parametrize("stop", ["\n", "</s>"])
def test_generation_stops_row_by_row_and_ignores_the_checkpoints_settings(saved, stop):
    scoring, examples = cases.answers()
    model = cases.loaded(saved("causal", "llama"), "causal")
    naive = Naive(saved("causal", "llama"), scoring, [0])
    model.module.generation_config.update(repetition_penalty=9.0, min_new_tokens=5, num_beams=2)
    scorer = model.scorer(scoring)
    rows = scorer.encode(examples)
    unstopped = scorer.predict(rows, 5)
    # Make the stop token win wherever the first row's third token did.
    prompt = torch.from_numpy(rows[0].tokens)[None].long()
    third = naive.model.generate(prompt, do_sample=False, max_new_tokens=3)[0, -1]
    for head in (model.module.lm_head, naive.model.lm_head):
        head.weight.data[model.tokenizer.encode(stop)[-1]] = 1.01 * head.weight.data[third]
    stopped = scorer.predict(rows, 5)
    assert stopped == [naive.predict(example) for example in examples]
    assert len(stopped[0]) < len(unstopped[0])
    assert any(before == after for before, after in zip(unstopped, stopped, strict=True))
    assert model.module.generation_config.num_beams == 2


def test_generation_takes_logits_for_one_position_at_a_time(model_for):
    scoring, examples = cases.answers()
    model, _ = model_for(scoring)
    scorer, widths = model.scorer(scoring), set()
    rows = scorer.encode(examples)
    with model.module.lm_head.register_forward_hook(lambda _, __, out: widths.add(out.shape[1])):
        scorer.predict(rows, 5)
    assert widths == {1}


def test_f1_is_that_of_the_generated_answers(model_for):
    scoring, examples = cases.answers()
    model, naive = model_for(scoring)
    scorer = model.scorer(scoring)
    said = [naive.predict(example) for example in examples]
    gold = [("unrelated", said[0]), (f"{said[1]} more",), ("unrelated",)]
    rows = scorer.encode([replace(e, answers=g) for e, g in zip(examples, gold, strict=False)])
    score = scorer.evaluate(rows, 2).score
    assert 1 / 3 < score < 2 / 3
    assert scorer.error(scorer.collate(rows, 2)) == pytest.approx(1 - score)


def test_a_trained_encoder_is_scored_against_the_reference(saved, tmp_path):
    scoring, examples = cases.described()
    trained = tiny.save_encoder(tmp_path, initializer_range=0.3)
    naive = Naive(trained, scoring)
    naive.describer = Naive(saved("encoder"), scoring).model
    reference = cases.loaded(saved("encoder"), "encoder")
    scorer = cases.loaded(trained, "encoder").scorer(scoring, reference=reference)
    loss = scorer.evaluate(scorer.encode(examples), 4).loss
    assert loss == pytest.approx(naive.loss(examples).item(), rel=1e-4)


@pytest.mark.parametrize("task", [cases.masked, *cases.CAUSAL_TASKS])
def test_the_speed_baseline_computes_the_same_loss(model_for, task):
    scoring, examples = task()
    _, naive = model_for(scoring)
    baseline = masked_loss if scoring.kind == "masked" else causal_loss
    loss = baseline(naive.model, naive.tokenizer, examples, scoring)
    torch.testing.assert_close(loss(), naive.loss(examples))


def test_empty_batches_are_refused(model_for):
    scoring, examples = cases.masked()
    scorer = model_for(scoring)[0].scorer(scoring)
    with pytest.raises(UsageError, match="at least one row"):
        scorer.collate([])
    with pytest.raises(UsageError, match="at least 1, not 0"):
        scorer.collate(scorer.encode(examples), 0)
