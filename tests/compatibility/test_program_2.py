"""A program that uses what 7e48426 added. Later releases may add to it, and never change it."""

import csv
import io
import json
import shlex
from pathlib import Path

import pytest
import torch
import transformers

import zobench
from tests.compatibility.stored_2 import STORED, SUITE
from tests.integrations.tiny import load_model_and_dataset

CELL_FIELDS = """verdict unfinished ours more_seeds tuning steps_to_reach_low steps_to_reach_high
forwards_to_reach_low forwards_to_reach_high seconds_to_reach_low seconds_to_reach_high
speedup_steps_low speedup_steps_high speedup_forwards_low speedup_forwards_high speedup_seconds_low
speedup_seconds_high"""
RUN_FIELDS = """train_rows dev_rows test_rows tuning arithmetic probe_drift never_moved shortcuts
slowdowns"""
SUITE_KEYS = {
    **{"evaluate_at": [1], "wants_gpu": False, "matmul": "float32", "compile": False},
    **{"rounding": "exact", "trainable": "prefix", "prefix_length": 2, "chat_template": False},
    **{"sweep": {"mezo": {"lr": [1e-3, 1e-2]}}, "best_of_sweep": True, "tuning": {}},
    **{"tuning_rounds": 1, "confirmations": 1, "seeds": "0-1"},
}
PORT = """import torch
class Plain(torch.optim.Optimizer):
    def __init__(self, params, lr=1e-3):
        super().__init__(params, {"lr": lr})
    def step(self, closure):
        loss = closure()
        for p in self.param_groups[0]["params"]:
            p.data.mul_(1 - self.param_groups[0]["lr"])
        return loss
"""
STUDY = "--suite quadratic --tasks released --methods mezo,conmezo --budget steps --limit 30 "
STUDY += "--trials 2 --seeds 0-2 --metric loss --margin 1000 --executor inline --device cpu "
STUDY += "--set tuning_rounds=0 --set evaluations=2"


def test_compare(output):
    assert "Plan" in output(f"compare {STUDY} --within 10m --dry-run")
    assert "conmezo" in output(f"compare {STUDY} --within 10m --out study").lower()
    keys = {"tasks": "released", "methods": "mezo,conmezo", "budget": "steps", "limit": 30}
    keys |= {"trials": 2, "seeds": "0-2", "device": "cpu", "evaluations": 2}
    where = {"out": "study", "executor": "inline", "executor_options": {}, "dry_run": False}
    done = zobench.compare(
        "quadratic", within=600, metric="loss", margin=1e3, set={"tuning_rounds": 0}, **keys | where
    )
    assert done.report.exists() and done.failed == [] and "Plan" in done.plan
    assert {info.role for info in done.runs} >= {"trial", "run"} and done.out == Path("study")
    (table,) = json.loads(done.table("json"))["tables"]
    cells = [cell for cell in table["cells"] if cell["kind"] == "method"]
    assert sorted(cell["method"] for cell in cells) == ["conmezo", "mezo"] and table["verdict"]
    assert "best" in {cell["verdict"] for cell in cells}
    again = zobench.run(done.suite_file, out="again", executor="inline", seeds=0)
    assert {info.settings for info in again.runs} == {"tuned"}


def test_doctor_and_fetch(output):
    assert "toy-topic" in output("fetch --suite quick --tasks toy-topic --model pocket --set lr=1")
    assert set(zobench.fetch("quick", tasks="toy-topic", set={})) == {"toy-topic", "pocket"}
    flags = "--suite quick --methods mezo --tasks toy-topic --model pocket --device cpu"
    assert "kernels" in output(f"doctor {flags} --dtype float32 --out out --executor inline")
    keys = {"methods": "mezo", "tasks": "released", "limit": 2, "executor": "inline"}
    checkup = zobench.doctor("quadratic", speed=True, out="out", set={}, **keys)
    assert checkup.failed == [] and "s/step" in str(checkup)
    assert all(each.check and each.status and each.detail for each in checkup.checks)


def test_the_choices_of_a_table(output):
    study = shlex.quote(str(STORED / "study"))
    flags = "--metric loss --margin 0.5 --methods mezo,conmezo@theta=1.35 --tasks toy-topic "
    flags += "--baseline conmezo --rename mezo=Theirs --at 3 --unfinished"
    for part in ("leaderboard", "intervals", "differences", "reach"):
        assert "Theirs" in output(f"table {study} {flags} --only {part}")
    assert "tab:zobench-leaderboard" in output(f"table {study} --format latex --only leaderboard")
    assert Path(output(f"report {study} {flags} --only curves --out page.html").strip()).exists()
    (table,) = json.loads(output(f"table {study} {flags} --format json"))["tables"]
    assert (table["compared"], table["margin"], table["at"]) == ("loss", 0.5, "3 steps")
    assert all(set(cell) >= set(CELL_FIELDS.split()) for cell in table["cells"])
    header = next(csv.reader(io.StringIO(output(f"table {study} --format csv"))))
    assert set(header) >= {*CELL_FIELDS.split(), "compared", "margin", "at", "score"}
    choices = {"metric": "loss", "margin": 0.5, "methods": ["mezo"], "tasks": "toy-topic"}
    choices |= {"baseline": "mezo", "rename": {"mezo": "Theirs"}, "at": 3, "unfinished": True}
    assert "Theirs" in zobench.table(STORED / "study", only="leaderboard", **choices)


def test_the_new_keys_and_columns_and_a_ported_optimizer(tmp_path):
    from zobench.results.store import load_results

    (tmp_path / "plain.py").write_text(PORT)
    methods = ["mezo", f"{tmp_path / 'plain.py'}:Plain"]
    outcome = zobench.run(SUITE, out=tmp_path, executor="inline", methods=methods, **SUITE_KEYS)
    assert [info.status for info in outcome.runs] == ["done"] * 6
    assert all(hasattr(outcome.runs[0], name) for name in RUN_FIELDS.split())
    assert set(load_results([tmp_path]).columns) >= {*RUN_FIELDS.split(), "test_loss"}
    assert "paper-roberta" in {name for names in zobench.catalog().values() for name in names}
    assert "toy-topic" in zobench.table([tmp_path], against="paper")


def test_a_method_written_in_what_the_interface_gained():
    class Layerwise(zobench.ZOEstimator):
        options = {"slow_lr": 1e-3}
        follow_lr = ("slow_lr",)

        def advance(self, closure, anchor):
            z = self.rademacher(stream=1) * self.only(self.layers[self.steps % len(self.layers)])
            z = z * self.by_tensor([1.0] * len(self.names))
            step = zobench.minimum(self.slope(closure, z) * z, 10.0)
            self.descend(step, lr=self.per_group("slow_lr"))

    model = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.Linear(3, 1))
    optimizer = Layerwise(model.named_parameters(), rounding="exact", process_group=False)
    before = [p.detach().clone() for p in model.parameters()]
    optimizer.step(lambda: model(torch.ones(3)).sum() + model[0].weight.sum())
    assert not torch.equal(model[0].weight, before[0]) and torch.equal(model[1].weight, before[2])
    assert optimizer.names[0] == "0.weight" and isinstance(optimizer.mean_loss, float)
    assert callable(zobench.rademacher) and callable(zobench.stochastically_rounded)


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_zo_trainer(tmp_path):
    def trained(**options):
        model, rows = load_model_and_dataset()
        keys = {"learning_rate": 1e-2, "max_steps": 4, "save_steps": 2, "use_cpu": True}
        trainer = zobench.ZOTrainer(
            model=model,
            args=transformers.TrainingArguments(tmp_path, disable_tqdm=True, **keys),
            train_dataset=rows,
            method="mezo-svrg",
            method_options={"eps": 1e-2},
            anchor_dataset=rows[:8],
        )
        trainer.train(**options)
        assert isinstance(trainer.estimator, zobench.MeZOSVRG) and trainer.estimator.steps == 4
        return model.lm_head.weight

    assert torch.equal(trained(), trained(resume_from_checkpoint=str(tmp_path / "checkpoint-2")))
