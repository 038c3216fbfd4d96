"""Compiled passes give the stock model's results, or an error that says why they cannot."""

import gc
import weakref

import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor import cpp_builder

from tests.models import cases
from tests.models.naive import Naive
from zobench.errors import UsageError
from zobench.kernels.program import compile_seconds
from zobench.models.fast import compiled, compiler
from zobench.models.fast.compiled import CompiledForward, ShapeRecorder, require_packing
from zobench.models.fast.compiler import CompileError
from zobench.models.fast.graph_shapes import ShapeSet

pytestmark = pytest.mark.filterwarnings("ignore:The model runs without")


@pytest.fixture
def traced(monkeypatch):
    """torch makes the one graph, but builds no kernels for it."""
    monkeypatch.setattr(compiler, "BACKEND", "eager")


def padded(model, task, key=None):
    """The eager scorer, the compiled one with room to spare in every size, and the rows."""
    scoring, examples = task()
    eager = model.scorer(scoring)
    rows, recorder = eager.encode(examples), ShapeRecorder(eager.forward)
    eager.through(recorder).collate(rows)
    shapes = ShapeSet(recorder.needs)
    del shapes.shapes[:-1]
    return eager, eager.through(CompiledForward(eager.forward, shapes, key or object())), rows


@torch.no_grad()
def loss(scorer, rows):
    return scorer.loss(scorer.collate(rows)).item()


def gradients(model, scorer, rows):
    model.module.zero_grad()
    scorer.backward(scorer.collate(rows, 3))
    return torch.cat([weight.grad.flatten() for weight in model.trainable().values()])


@pytest.mark.parametrize("task", [cases.masked, cases.described, *cases.CAUSAL_TASKS])
def test_padding_changes_no_loss_score_or_gradient(saved, untraced, task):
    scoring, examples = task()
    model = cases.loaded(saved(scoring.kind), scoring.kind)
    eager, scorer, rows = padded(model, task)
    naive = Naive(saved(scoring.kind), scoring, [0])
    for count in (5, 2, 1):
        assert loss(scorer, rows[:count]) == pytest.approx(
            naive.loss(examples[:count]).item(), rel=2e-5
        )
    if scoring.metric == "accuracy":
        assert scorer.error(scorer.collate(rows)) == eager.error(eager.collate(rows))
    expected = gradients(model, eager, rows)
    assert (gradients(model, scorer, rows) - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize(
    ("task", "family", "trainable"),
    [(cases.masked, "roberta", "prefix"), (cases.token_loss, "llama", "lora")],
)
def test_one_graph_reads_each_models_weights_as_they_now_are(
    saved, traced, task, family, trainable, caplog
):
    # What it logs on import holds a traceback, through which pytest would keep the model.
    caplog.set_level("ERROR", "bitsandbytes")
    kind, key = task()[0].kind, object()
    before, losses = counters["stats"]["unique_graphs"], set()
    for seed in (0, 1):
        model = cases.loaded(saved(kind, family), kind, seed, trainable=trainable)
        eager, scorer, rows = padded(model, task, key)
        for _ in range(2):
            for weight in model.trainable().values():
                weight.detach().numpy()[...] += 0.05  # unknown to torch, like our kernels
            losses.add(found := loss(scorer, rows))
            assert found == pytest.approx(loss(eager, rows), rel=2e-5)
        cases.disturb(model)
        assert loss(scorer, rows[:2]) == pytest.approx(loss(eager, rows[:2]), rel=2e-5)
        weight = weakref.ref(weight)
        del model, eager, scorer
        gc.collect()
        assert weight() is None
    assert len(losses) == 4
    assert counters["stats"]["unique_graphs"] == before + 1


def test_a_graph_is_not_replayed_after_torchs_modes_have_changed(small, traced):
    _, scorer, rows = small
    first, graphs = loss(scorer, rows), counters["stats"]["unique_graphs"]
    before = compile_seconds()
    assert loss(scorer, rows) == first and compile_seconds() == before
    torch.use_deterministic_algorithms(True)
    try:
        assert loss(scorer, rows) == pytest.approx(first, rel=2e-5)
    finally:
        torch.use_deterministic_algorithms(False)
    assert counters["stats"]["unique_graphs"] == graphs + 1 and compile_seconds() > before


def test_a_backward_pass_is_compiled_too(saved, monkeypatch):
    monkeypatch.setattr(compiler, "BACKEND", "aot_eager")
    model = cases.loaded(saved("causal", num_hidden_layers=1), "causal")
    eager, scorer, rows = padded(model, cases.several_tokens)
    expected, before = gradients(model, eager, rows), counters["aot_autograd"]["ok"]
    assert (gradients(model, scorer, rows) - expected).norm() < 1e-4 * expected.norm()
    assert counters["aot_autograd"]["ok"] == before + 1


@pytest.fixture
def small(saved):
    model = cases.loaded(saved("masked", num_hidden_layers=1), "masked")
    return model, *padded(model, cases.masked)[1:]


def test_a_graph_break_is_an_error(small, traced):
    model, scorer, rows = small
    model.module.roberta.embeddings.register_forward_pre_hook(
        lambda *_: torch._dynamo.graph_break()
    )
    with pytest.raises(CompileError, match=r"cannot make one graph.*without compile"):
        loss(scorer, rows)


def test_a_compiler_that_is_switched_off_is_an_error(small, traced, monkeypatch):
    monkeypatch.setenv("TORCHDYNAMO_DISABLE", "1")
    with pytest.raises(CompileError, match="switched off"):
        loss(*small[1:])
    monkeypatch.undo()
    with torch._dynamo.config.patch(disable=True), pytest.raises(CompileError, match="switched"):
        loss(*padded(small[0], cases.masked)[1:])


def test_the_limit_of_compilations_is_an_error(small, traced):
    with torch._dynamo.config.patch(recompile_limit=0), pytest.raises(CompileError, match="limit"):
        loss(*small[1:])


def test_a_missing_compiler_is_named(small, monkeypatch):
    def backend(graph, inputs):
        with torch._inductor.config.patch({"cpp.cxx": (None, "no-such-compiler")}):
            cpp_builder.get_cpp_compiler()

    monkeypatch.setattr(compiler, "BACKEND", backend)
    with pytest.raises(CompileError, match=r"needs a C\+\+ compiler.*Install g\+\+"):
        loss(*small[1:])


def test_a_skipped_cuda_graph_is_an_error(small, monkeypatch):
    def skipping(model, arguments, may_compile):
        counters["inductor"]["cudagraph_skips"] += 1
        return model.packed(*arguments)

    monkeypatch.setattr(compiled, "graph_for", lambda *_: skipping)
    with pytest.raises(CompileError, match="cannot record"):
        loss(*small[1:])


@pytest.mark.parametrize("fault", ["outputs", "nan", "gradients"])
def test_a_graph_that_differs_from_the_eager_pass_is_an_error(small, monkeypatch, fault):
    def faulty(model, arguments, may_compile):
        found = model.packed(*arguments)
        if fault == "gradients":
            return 2 * found - found.detach()
        return found + (0.01 if fault == "outputs" else torch.nan)

    monkeypatch.setattr(compiled, "graph_for", lambda *_: faulty)
    with pytest.raises(CompileError, match="differs from the eager pass"):
        gradients(*small)


def test_weights_that_keep_moving_cannot_be_recorded(small, untraced):
    model, scorer, rows = small
    scorer.forward.cuda_graphs, kept = True, []
    with pytest.raises(CompileError, match=r"replaces `p\.data`"):
        for _ in range(6):
            loss(scorer, rows)
            weight = model.module.lm_head.dense.weight
            kept.append(weight.data)
            weight.data = weight.data.clone()
    assert len(kept) == 4


def test_a_model_that_cannot_be_packed_is_refused(saved):
    with pytest.raises(UsageError, match="needs the shortcut packing, which BloomForCausalLM"):
        require_packing(cases.loaded(saved("causal", "bloom"), "causal").forward)
    local = cases.loaded(saved("causal", "mistral", sliding_window=24), "causal").forward
    with pytest.raises(UsageError, match="at most 12 tokens a row"):
        require_packing(local, 13)
