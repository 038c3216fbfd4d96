"""`compile = true` in whole runs."""

import dataclasses
import time

import pytest
import torch

import zobench
from studies.speed.padding import padding_of
from tests.models.tiny import save_causal
from tests.support import SMALL
from zobench import registry
from zobench.errors import UsageError
from zobench.harness.inputs import gather
from zobench.models.fast import compiled
from zobench.models.fast.graph_shapes import MOST_SHAPES
from zobench.suites.reading import load_suite
from zobench.training.graphs import StepGraphs
from zobench.training.problem import build_problem
from zobench.training.trainer import Trainer


def setups(seeds=(0,), **keys):
    keys = SMALL | {"tasks": "toy-topic", "compile": True} | keys
    return gather(load_suite("quick", keys).suite, seeds).setups


@pytest.mark.compilers
def test_real_kernels_give_the_eager_losses_while_the_weights_move():
    losses = []
    for compile in (False, True):
        (setup,) = setups(compile=compile)
        problem = build_problem(setup, "cpu")
        trainer = Trainer(setup, problem, registry.find("mezo"), {"lr": 1e-3}, "cpu")
        for _ in range(4):
            trainer.step()
            trainer.costs.steps = 0  # the same batch, and so one compilation
        losses.append(list(trainer.losses))
    assert len(set(losses[0])) == 8
    assert losses[1] == pytest.approx(losses[0], abs=1e-4)


def test_it_names_a_run_and_splits_tables_only_when_it_is_on(run, untraced, tmp_path):
    methods = "mezo-svrg,adamw"
    eager, graphs = run(methods=methods), run(methods=methods, compile=True)
    assert set(graphs.status) == {"done"} and not set(eager.run_id) & set(graphs.run_id)
    assert graphs.dev_loss.tolist() == pytest.approx(eager.dev_loss.tolist(), abs=1e-3)
    assert "compile" not in load_suite("quick", {}).suite.protocol()
    text = zobench.table([tmp_path / "out"], "markdown", only="leaderboard")
    assert text.count("| mezo-svrg") + text.count("| MeZO-SVRG") == 2 and "compile" in text


def test_the_metric_can_be_the_objective(run, untraced):
    eager, graphs = (run(objective="metric", eps=0.05, compile=on) for on in (False, True))
    assert graphs.dev_loss.tolist() == pytest.approx(eager.dev_loss.tolist(), abs=1e-5)
    assert graphs.dev_loss.nunique() > 1


def test_a_shape_that_is_first_met_in_a_later_step_is_compiled_off_the_clock(monkeypatch):
    hours, clock = [], time.perf_counter

    def graph_for(*key):
        def graph(model, arguments, may_compile):
            if graph not in hours:
                hours.append(graph)
            return model.packed(*arguments)

        return graph

    monkeypatch.setattr(compiled, "graph_for", graph_for)
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(hours))
    monkeypatch.setattr("zobench.kernels.program._seconds", 0.0)
    (setup,) = setups()
    trainer = Trainer(setup, build_problem(setup, "cpu"), registry.find("mezo"), {}, "cpu")
    trainer.warm_up()
    for _ in range(8):
        trainer.step()
    assert len(hours) > 1 and trainer.costs.seconds < 3600


def test_all_seeds_share_their_shapes_and_smaller_micro_batches_get_smaller_ones():
    first, second = (build_problem(setup, "cpu").graphs for setup in setups([1, 2]))
    shapes = first.shapes(16).shapes
    assert second.shapes(16).shapes == shapes
    assert first.shapes(4).shapes[-1].tokens < shapes[-1].tokens


@torch.no_grad()
def test_a_batch_that_is_larger_than_any_foreseen_is_right_too(untraced):
    (setup,) = setups()
    short = sorted(setup.data.train, key=lambda example: len(example.prompt))[:2]
    data = dataclasses.replace(setup.data, check_rows=tuple(short))
    problem = build_problem(dataclasses.replace(setup, typical_rows=short, data=data), "cpu")
    eager = build_problem(setups(compile=False)[0], "cpu")
    found, expected = (each.loss(each.batch(range(8), 8)).item() for each in (problem, eager))
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_real_task_of_long_and_uneven_rows_has_few_shapes(shared, tmp_path):
    model = save_causal(
        tmp_path, tokenizer_dir=shared / "tokenizers" / "roberta", max_position_embeddings=2048
    )
    keys = {"model": str(model), "data_dir": str(shared / "data"), "dtype": "float32"}
    keys |= {"tasks": "rte", "compile": True, "train_size": 200, "dev_size": 1, "test_size": 1}
    found = padding_of(gather(load_suite("opt", keys).suite, [29]).setups, 100)
    assert found.shapes <= MOST_SHAPES < found.unpadded and found.tokens < 0.15


def test_what_cannot_be_compiled_is_refused():
    with pytest.raises(UsageError, match="no model to compile"):
        load_suite("quadratic", {"compile": True})
    (setup,) = setups(objective="metric")
    scorer = build_problem(setup, "cpu")._scorer
    scorer.scoring = dataclasses.replace(scorer.scoring, metric="f1")
    with pytest.raises(UsageError, match="generates text"):
        StepGraphs(setup, scorer, [], None)
