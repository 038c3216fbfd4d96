"""Shortcuts are taken where they hold, dropped where they do not, and save what they claim."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.models import architectures, cases
from tests.models.architectures import TASKS
from tests.models.naive import Naive
from zobench.models.fast import forward
from zobench.models.fast.packing import group_by_length, pack

UNPACKED = {"packing", "last_layer"}
ARCHITECTURES = [
    ("masked", "roberta", {}, set()),
    ("masked", "bert", {}, set()),
    ("masked", "distilbert", {"hidden_dim": 64}, set()),
    ("masked", "albert", {"embedding_size": 16}, {"last_layer"}),
    ("masked", "modernbert", {"local_attention": 40}, set()),
    ("masked", "deberta-v2", {"legacy": False}, UNPACKED | {"head_words"}),
    ("masked", "convbert", {"embedding_size": 32}, UNPACKED | {"padding"}),
    ("encoder", "bert", {}, set()),
    ("encoder", "mpnet", {}, {"packing"}),
    ("causal", "opt", {}, set()),
    ("causal", "opt", {"word_embed_proj_dim": 16, "do_layer_norm_before": False}, set()),
    ("causal", "llama", {}, set()),
    ("causal", "gpt2", {}, {"last_layer"}),
    ("causal", "mistral", {"sliding_window": 24}, set()),
    ("causal", "bloom", {}, UNPACKED),
]
pytestmark = pytest.mark.filterwarnings("ignore:The model runs without")


@pytest.mark.parametrize(
    ("kind", "family", "config", "dropped"), ARCHITECTURES, ids=[row[1] for row in ARCHITECTURES]
)
def test_each_architecture_agrees_with_its_stock_model(saved, kind, family, config, dropped):
    # A packed row is longer than this limit, which only each sequence has to keep.
    folder = saved(kind, family, max_position_embeddings=90, **config)
    model = cases.loaded(folder, kind)
    naive = Naive(folder, TASKS[kind][0]()[0], cases.OPENINGS.get(family, [0]))
    for task in TASKS[kind]:
        naive.scoring, examples = task()
        scorer = cases.assert_agrees(model, naive, examples[:4])
        assert set(scorer.forward.dropped) == dropped


@pytest.mark.parametrize(
    ("family", "dropped"),
    [
        ("gemma2", UNPACKED),
        ("rwkv", UNPACKED | {"batched_generation"}),
        ("phi3", UNPACKED | {"padding", "batched_generation"}),
    ],
)
def test_awkward_architectures_agree_and_export(tmp_path, family, dropped):
    assert set(architectures.check(family, tmp_path)) == dropped


@pytest.mark.parametrize("task", [cases.masked, cases.described, cases.token_loss])
@pytest.mark.parametrize("packing", [True, False])
def test_splitting_by_length_changes_nothing(saved, monkeypatch, task, packing):
    monkeypatch.setitem(forward._ATTENTION_WASTE, "cpu", 300)
    monkeypatch.setitem(forward._MODEL_WASTE, "cpu", 300)
    scoring, examples = task()
    model = cases.loaded(saved(scoring.kind), scoring.kind)
    model.forward.shortcuts = replace(model.forward.shortcuts, packing=packing)
    cases.assert_agrees(model, Naive(saved(scoring.kind), scoring, [0]), examples)


def output_shapes(model, task, names):
    scoring, examples = task()
    scorer, shapes = model.scorer(scoring), {name: [] for name in names}
    rows = scorer.encode(examples)
    for name, seen in shapes.items():
        model.module.get_submodule(name).register_forward_hook(
            lambda _, __, output, seen=seen: seen.append(tuple(output.flatten(0, -2).shape))
        )
    scorer.loss(scorer.collate(rows))
    return rows, list(shapes.values())


def test_a_masked_pass_computes_no_padding_and_only_the_label_words(saved):
    names = [f"roberta.encoder.layer.{index}.intermediate" for index in (0, 1)] + ["lm_head"]
    rows, shapes = output_shapes(cases.loaded(saved("masked"), "masked"), cases.masked, names)
    assert shapes == [[(sum(len(row.tokens) for row in rows), 64)], [(5, 64)], [(5, 3)]]


@pytest.mark.parametrize("task", cases.CAUSAL_TASKS)
def test_a_causal_pass_computes_each_prefix_once_and_logits_only_for_options(saved, task):
    model = cases.loaded(saved("causal"), "causal")
    rows, (first, head) = output_shapes(model, task, ["model.decoder.layers.0.fc1", "lm_head"])
    scored = [each for row in rows for each in ([row.target] if row.target else row.continuations)]
    prefixes = {tuple(s.inputs[: end + 1]) for s in scored for end in range(len(s.inputs))}
    assert first == [(len(prefixes), 64)]
    options = (sum(len(each.option) for each in scored), model.module.config.vocab_size)
    assert head == [(5, 2) if task is cases.one_token else options]


@pytest.mark.parametrize("task", [cases.masked, cases.described, *cases.CAUSAL_TASKS])
def test_a_loss_never_reads_a_tensors_values_on_the_host(saved, task):
    """Each of these operations would make the host wait for a GPU."""
    waits = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "masked_select"}
    seen = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            seen.add(operation.overloadpacket.__name__)
            return operation(*args, **(kwargs or {}))

    scoring, examples = task()
    scorer = cases.loaded(saved(scoring.kind), scoring.kind).scorer(scoring)
    batch = scorer.collate(scorer.encode(examples), 2)
    with torch.no_grad(), Recorder():
        scorer.loss(batch)
    assert "index_select" in seen
    assert not seen & waits


def test_the_model_is_stock_again_after_a_pass_that_fails(saved):
    model = cases.loaded(saved("masked"), "masked")
    scoring, examples = cases.masked()
    scorer = model.scorer(scoring)
    batch, ids = scorer.collate(scorer.encode(examples)), torch.tensor([[0, 9, 8, 2]])
    before = model.module(ids).logits
    with (
        model.module.lm_head.register_forward_hook(lambda *_: 1 / 0),
        pytest.raises(ZeroDivisionError),
    ):
        scorer.loss(batch)
    assert torch.equal(model.module(ids).logits, before)


@given(
    st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=6), min_size=1, max_size=8),
    st.booleans(),
    st.integers(0, 6),
)
def test_a_packing_holds_every_sequence(lists, causal, waste):
    groups = group_by_length([len(each) for each in lists], waste, capacity=18)
    assert sorted(index for group in groups for index in group) == list(range(len(lists)))
    everywhere = [(row, place) for row, each in enumerate(lists) for place in range(len(each))]
    packing = pack(
        [np.array(each) for each in lists],
        tuple(np.array(everywhere).T),
        groups,
        causal=causal,
        first_position=2,
        device=torch.device("cpu"),
        dtype=torch.float32,
    )
    assert packing.input_ids[0, packing.output_positions].tolist() == [
        lists[r][p] for r, p in everywhere
    ]
    assert packing.position_ids[0, packing.output_positions].tolist() == [
        p + 2 for _, p in everywhere
    ]
    prefixes = {tuple(lists[row][: place + 1]) for row, place in everywhere}
    assert packing.input_ids.numel() == len(prefixes if causal else everywhere)
    slots = torch.cat([group.slots for group in packing.groups])
    assert slots[packing.sources].tolist() == list(range(packing.input_ids.numel()))


@pytest.mark.parametrize("family", ["opt", "llama"])
def test_one_row_as_long_as_the_model_is_wide(saved, family):
    model = cases.loaded(saved("causal", family), "causal")
    tokens = np.arange(10, 10 + model.module.config.hidden_size)
    with torch.no_grad():
        found = model.forward.prepare([tokens], (np.array([0]), np.array([len(tokens) - 1])))()
        expected = model.module(input_ids=torch.from_numpy(tokens)[None]).logits[:, -1]
    assert model.forward.shortcuts.last_layer
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
