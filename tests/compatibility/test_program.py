"""A program written against ed61714. Later releases may add to it, and never change it."""

import csv
import io
import json
import shlex
from pathlib import Path

import pytest
import torch

import zobench
from zobench.cli import main

CLASSES = {
    "conmezo": ("conmezo", "ConMeZO", "theta beta warmup_steps norm start"),
    "mezo": ("mezo", "MeZO", ""),
    "mezo-momentum": ("mezo_momentum", "MeZOMomentum", "beta"),
    "hizoo": ("hizoo", "HiZOO", "alpha"),
    "lozo": ("lozo", "LOZO", "rank interval"),
    "lozo-m": ("lozo_momentum", "LOZOMomentum", "rank interval beta"),
    "mezo-svrg": ("mezo_svrg", "MeZOSVRG", "anchor_lr interval variant anneal epoch_steps"),
    "zo-adamm": ("zo_adamm", "ZOAdaMM", "betas amsgrad"),
    "fzoo": ("fzoo", "FZOO", "queries"),
    "subzero": ("subzero", "SubZero", "rank interval"),
    "zo-muon": ("zo_muon", "ZOMuon", "rank interval queries vector_lr"),
    "sparse-mezo": ("sparse_mezo", "SparseMeZO", "sparsity"),
    "sign-mezo": ("sign_mezo", "SignMeZO", ""),
    "mezo-multi": ("mezo_multi", "MultiQueryMeZO", "queries"),
    "cone-adamm": ("cone_adamm", "ConeAdaMM", "theta beta warmup_steps norm start beta2"),
    "cone-lozo": ("cone_lozo", "ConeLOZO", "rank interval theta beta warmup_steps"),
}
OTHER_NAMES = """Around Choice ClosureError NonFiniteLossError StepError UsageError ZobenchError
create ZOEstimator average by_shape combine maximum outer per_tensor where run tune export check
catalog table report"""
CELL_FIELDS = """kind method label task is_average metric limit mean std low high seeds best
tied_with_best difference difference_low difference_high done diverged oom failed steps forwards
seconds ms_per_step peak_mib state_mib target target_column reach steps_to_reach forwards_to_reach
seconds_to_reach speedup_steps speedup_forwards speedup_seconds first_order experimental settings
hyperparameters flags hardware source"""
TRIAL_FIELDS = "kind task method limit hyperparameters select_by value rank seeds"
TABLE_FIELDS = "title suite model budget protocol apart_because note remarks cells"
SUITE_KEYS = {
    **{"name": "mine", "summary": "s", "note": "n", "kind": "masked", "model": "pocket"},
    **{"tasks": ["toy-topic"], "methods": ["mezo", "conmezo"], "seeds": [0, 1], "device": "cpu"},
    **{"budget": "forwards", "limit": 4, "steps": 2, "evaluations": 2, "select_by": "dev_loss"},
    **{"batch_size": 4, "micro_batch_size": 2, "eval_batch_size": 8, "anchor_size": "all"},
    **{"sampling": "per_class", "train_size": 2, "dev_size": 2, "test_size": 8},
    **{"dtype": "float32", "rounding": "released", "objective": "loss", "trainable": "pattern"},
    **{"train_patterns": ["*.bias"], "freeze_patterns": ["*LayerNorm*"], "untie": False},
    **{"lora_rank": 2, "lora_alpha": 4, "lora_targets": [], "bos_token_id": 0},
    **{"trust_remote_code": False, "lr": 1e-3, "eps": 1e-3, "weight_decay": 0.0, "tuned": []},
    **{"method": {"conmezo": {"theta": 1.4}}, "task": {}, "grid": {}, "trials": 2},
    **{"tuning_seeds": [9], "tuning_span": 0.5, "save": True, "checkpoint_seconds": 60},
    "diagnostics": True,
}
PUBLISHED = "model,task,method,steps,metric,mean\npocket,toy-topic,mezo,2,accuracy,61.5\n"


def ones():
    return [torch.nn.Parameter(torch.ones(shape)) for shape in ((4, 3), (3,))]


def squares(params):
    return lambda: sum(p.square().sum() for p in params)


def test_every_name_is_still_exported():
    names = {*OTHER_NAMES.split(), *(name for _, name, _ in CLASSES.values())}
    assert names <= set(zobench.__all__) and zobench.__version__
    assert all(hasattr(zobench, name) for name in names)
    listed = {name for entries in zobench.catalog().values() for name in entries}
    assert listed >= {*CLASSES, "adamw", "sgd", "quick", "quadratic", "laptop", "roberta", "opt"}


@pytest.mark.parametrize("method", CLASSES)
def test_every_method_takes_its_arguments_and_steps(method):
    module, name, own = CLASSES[method]
    kind, params = getattr(zobench, name), ones()
    assert kind.__module__ == f"zobench.estimators.{module}"
    by_name = zobench.create(method, ones(), lr=1e-3)
    options = {key: by_name.defaults[key] for key in own.split()}
    optimizer = kind(params, 1e-3, 1e-3, 0.0, 0, rounding="fused", **options)
    loss = optimizer.step(squares(params), anchor=squares(params))
    assert type(by_name) is kind and isinstance(optimizer, zobench.ZOEstimator)
    assert loss == pytest.approx(15, rel=1e-2) and not torch.equal(params[0], ones()[0])


def test_errors_keep_their_kinds():
    optimizer = zobench.MeZO(ones())
    for closure, kind in (
        (lambda: float("nan"), zobench.NonFiniteLossError),
        (lambda: 1 / 0, zobench.ClosureError),
    ):
        with pytest.raises(kind) as raised:
            optimizer.step(closure)
        assert isinstance(raised.value, zobench.StepError)
    with pytest.raises(zobench.UsageError) as raised:
        zobench.create("none", ones())
    assert isinstance(raised.value, zobench.ZobenchError) and isinstance(raised.value, ValueError)


def test_a_method_written_in_the_documented_interface():
    from zobench.estimators.validation import POSITIVE

    class Everything(zobench.ZOEstimator):
        options = {"clip": 2.0}
        rules = {"clip": POSITIVE}
        search_space = {"lr": zobench.Around(10), "clip": zobench.Choice(1.0, 2.0)}

        def needs_anchor(self):
            return self.due(2)

        def advance(self, closure, anchor):
            left = self.scratch("left", shape=lambda rows, columns: (rows, 2))
            right = self.scratch("right", shape=lambda rows, columns: (2, columns))
            gain = self.buffer("gain", 0.5, "full", "matrices", shape=lambda rows, columns: (1, 1))
            self.assign({left: self.noise(1)})
            self.assign({right: self.noise(stream=2, step=self.steps)})
            low_rank = zobench.outer(left, right) * zobench.per_tensor(gain)
            z = zobench.by_shape(low_rank, self.noise())
            m = self.buffer("momentum", fill=0.0, precision="weights", cover="all")
            self.loss_at(closure, z * self.hyper["eps"], None)
            slope = self.slope(anchor if self.needs_anchor() else closure, z)
            self.restore()
            assert len(m.tensors) == len(self.weights.tensors)

            mean = zobench.average(m, zobench.combine([slope], [z]), [0.5] * len(self.param_groups))
            size = zobench.maximum(abs(mean).square().sqrt(), 1e-9)
            clipped = zobench.where(size > self.hyper["clip"], mean.sign(), mean / 2 + 0.0)
            (total,) = self.descend(clipped, {m: mean}, [mean.square()], self.per_group("lr"))
            self.scalars["total"] = float(total)

    assert [finding.check for finding in zobench.check(Everything) if finding.problem] == []
    with pytest.raises(zobench.UsageError):
        Everything(ones(), clip=-1)


def test_the_model_layer(tmp_path):
    from zobench.models.loading import ModelSettings, load
    from zobench.models.locate import locate
    from zobench.tasks.example import Example, Piece, Scoring

    model = load(locate("pocket", "masked"), ModelSettings("masked"), seed=0)
    scoring = Scoring("mood", "masked", "candidates", "accuracy", max_length=32)
    scorer = model.scorer(scoring)
    prompt = (Piece("The story was warm. It was"), Piece(is_mask=True), Piece("."))
    rows = scorer.encode([Example(prompt, (" terrible", " great"), correct=(1,))])
    batch = scorer.collate(rows)
    loss, score = scorer.evaluate(rows, batch_size=64)
    with torch.no_grad():
        assert (float(scorer.loss(batch)), scorer.error(batch)) == (pytest.approx(loss), 1 - score)
    assert scorer.predict(rows, batch_size=64) == [1] and model.forward.shortcuts.packing
    scorer.backward(batch)
    assert any(p.grad is not None for p in model.trainable().values())
    model.save_pretrained(tmp_path)
    encoder = load(locate(str(tmp_path), "encoder"), ModelSettings("encoder"), seed=0)
    described = Scoring("mood", "encoder", "candidates", "accuracy", max_length=32)
    assert encoder.scorer(described, reference=encoder).encode(
        [Example((Piece("The story was warm."),), ("terrible", "great"), correct=(1,))]
    )


def test_the_python_calls(tmp_path):
    from zobench.results.api import report, table
    from zobench.results.store import load_results, pack
    from zobench.results.trials import rank_trials
    from zobench.tensor_files import read_tree

    where = {"executor": "inline", "executor_options": {}, "set": {"mezo.lr": 2e-3}}
    outcome = zobench.run("quick", out=tmp_path / "out", dry_run=False, **where, **SUITE_KEYS)
    assert (len(outcome.runs), outcome.failed, outcome.out) == (4, [], tmp_path / "out")
    assert "mine" in outcome.plan and "| conmezo" in outcome.table("markdown", "final")
    packed = pack([outcome.out], tmp_path / "results.parquet")
    assert table([packed], format="latex") == zobench.table([outcome.out], "latex", "best", None)
    assert len(load_results([packed])) == 12 and report is zobench.report
    first = outcome.runs[0]
    replay = read_tree(outcome.out / "replay" / f"{first.run_id}.safetensors")
    assert len(replay["losses"]) == 4 and replay["weights_checksum"]
    which = {"run": first.run_id[:6], "task": first.task, "method": first.method, "seed": 0}
    folder = zobench.export(outcome.out, tmp_path / "model", model="pocket", device="cpu", **which)
    assert (folder / "config.json").exists()

    keys = {"tasks": "released", "methods": "mezo", "limit": 3, "trials": 2, "executor": "inline"}
    tuned = zobench.tune("quadratic", out=tmp_path / "tuning", **keys)
    ranking = rank_trials(load_results([tuned.out]))
    assert tuned.suite_file.name == "tuned.toml" and ranking["rank"].tolist()[:2] == [1, 2]
    assert set(ranking.columns) >= {"task", "method", "hyperparameters", "value", "rank"}


def test_the_command_line_and_its_records(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("published.csv").write_text(PUBLISHED)

    def output(line):
        assert main(shlex.split(line)) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    grid = "--suite quick --budget steps --limit 2 --tasks toy-topic --model pocket --device cpu "
    grid += "--dtype float32 --executor inline --set dev_size=8 --set test_size=8 --data-dir data "
    grid += "--set evaluations=1 --set conmezo.theta=1.4 --methods mezo,conmezo"
    assert "toy-topic" in output(f"run {grid} --dry-run") + output(f"tune {grid} --dry-run")
    assert "| mezo" in output(f"run {grid} --seeds 0,1 --out out")
    assert "| conmezo" in output(f"tune {grid} --seeds 7 --trials 2 --out tuning")
    assert "Plan" in output("run --suite tuning/tuned.toml --executor inline --dry-run")
    slurm = "--executor slurm --executor-option cluster=local --executor-option timeout_min=5"
    assert "Plan" in output(f"run --suite quadratic {slurm} --dry-run")

    assert "61.5" in output("table out --format markdown --score final --against published.csv")
    assert r"\toprule" in output("table out --format latex")
    for folder, fields in (("out", CELL_FIELDS), ("tuning", TRIAL_FIELDS)):
        (table,) = json.loads(output(f"table {folder} --format json"))["tables"]
        assert set(table) >= set(TABLE_FIELDS.split())
        assert all(set(cell) >= set(fields.split()) for cell in table["cells"])
        header = next(csv.reader(io.StringIO(output(f"table {folder} --format csv"))))
        assert set(header) >= {*fields.split(), "table", "suite", "model", "budget", "note"}

    page = output("report out --out report --score best --against published.csv").strip()
    assert Path(page) == Path("report/index.html") and Path(page).exists()
    assert {path.suffix for path in Path("report/figures").glob("leaderboard.*")} == {
        ".png",
        ".pdf",
    }
    which = "--task toy-topic --method mezo --seed 1 --run '' --model pocket --device cpu"
    assert Path(output(f"export out --out model {which}").strip(), "config.json").exists()
    assert "FAIL" not in output("check mezo") and "conmezo" in output("list")
    assert "zobench" in output("--version") and "run" in output("--help") and output("run -h")
