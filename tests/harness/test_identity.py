"""Whatever a folder holds, and whatever ran before, a command gives what a fresh folder gives."""

import shutil
import subprocess
import sys

import pytest
import torch

import zobench
from tests.compatibility.stored_3 import OWN
from tests.support import OUTCOME
from zobench import registry
from zobench.models.locate import POCKET
from zobench.results.store import load_results
from zobench.suites.keys import EFFECTS, keys_where, never
from zobench.suites.reading import load_suite

FILES = {
    "mine.py": """import zobench
from shaping import shaped
class Mine(zobench.ZOEstimator):
    def advance(self, closure, anchor):
        from parts.late import LATE
        z = self.noise()
        self.descend(1.0 * LATE * shaped(self.slope(closure, z)) * z)
""",
    "shaping.py": "from parts import inner\ndef shaped(slope): return 1.0 * inner.GAIN * slope",
    "parts/__init__.py": "",
    "parts/inner.py": "from .base import BASE\nGAIN = 1.0 * BASE\n",
    "parts/base.py": "BASE = 1.0\n",
    "parts/late.py": "LATE = 1.0\n",
    "suite.toml": """extends = "quick"
model = "./model"
tasks = ["reviews"]
methods = ["mine.py:Mine"]
seeds = [0]
budget = "steps"
limit = 4
evaluations = 2
batch_size = 4
sampling = "random"
train_size = 12
dev_size = 6
test_size = 4
lr = 0.001
trials = 2
confirmations = 0
tuning_rounds = 0
[task.reviews]
data = { train = "reviews.csv" }
template = "{review} It was {mask}."
label_column = "mood"
labels = ["negative", "positive"]
label_words = ["terrible", "great"]
max_length = 32
""",
}
EDITS = {
    **{name: (name, "1.0", "0.3") for name in FILES if "1.0" in FILES[name]},
    "rows": ("reviews.csv", " was ", " is "),
    "model": ("model/config.json", '"hidden_act": "gelu"', '"hidden_act": "relu"'),
    "label words": ("suite.toml", '["terrible", "great"]', '["great", "terrible"]'),
    "template": ("suite.toml", "It was", "was"),
    "max_length": ("suite.toml", "max_length = 32", "max_length = 9"),
}
KEYS = {
    **{"limit": 5, "evaluations": 4, "evaluate_at": [1], "select_by": "dev_loss", "batch_size": 3},
    **{"micro_batch_size": 3, "train_size": 8, "dev_size": 4, "test_size": 2, "lr": 0.01},
    **{"eps": 0.1, "weight_decay": 9.0, "decay_steps": 3, "dtype": "bfloat16", "untie": False},
    **{
        "objective": "metric",
        "trainable": "lora",
        "freeze_patterns": "*.bias",
        "budget": "forwards",
    },
    **{"rounding": "exact", "sampling": "per_class", "eval_batch_size": 2, "checkpoint_seconds": 0},
}
SEARCH = {"trials": 3, "tuning_span": 0.5, "tuning_seeds": 7, "confirmations": 2, "tune_by": "best"}
SEARCH |= {"tuning_rounds": 1, "search_eps": True}
COMMANDS = {
    "run": zobench.run,
    "tune": zobench.tune,
    "compare": lambda suite, **keys: zobench.compare(suite, within="1h", margin=100, **keys),
}
CHANGES = [
    *(("run", change) for change in (*EDITS, *KEYS)),
    *(("tune", change) for change in ("shaping.py", "label words", "tune_by", "tuning_span")),
    *(("compare", change) for change in ("parts/base.py", "label words", "trials", "batch_size")),
    ("compare", "confirmations"),
]


def write_project(folder):
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    shutil.copy(OWN / "reviews.csv", folder)
    shutil.copytree(POCKET, folder / "model")
    return folder


def outcome(command, project, out, **keys):
    runs = COMMANDS[command](project / "suite.toml", out=out, executor="inline", **keys).runs
    # A study also shows the trials of its earlier searches.
    ids = [info.run_id for info in runs if command == "tune" or not info.is_trial]
    frame = load_results([out]).query("run_id in @ids", local_dict={"ids": ids})
    return frame.sort_values(["run_id", "step"])[["run_id", "hyperparameters", *OUTCOME]].to_csv(
        index=False, float_format="%.5g"
    )


@pytest.fixture(scope="module")
def used(tmp_path_factory):
    """For each command, a folder in which it has run on the project as it is at first."""
    home, made = tmp_path_factory.mktemp("used"), {}

    def used(command):
        if command not in made:
            project = write_project(home / command)
            made[command] = project / "out", outcome(command, project, project / "out")
        return made[command]

    return used


@pytest.mark.parametrize(("command", "change"), CHANGES)
def test_after_any_one_change_a_used_folder_gives_what_a_fresh_one_does(
    command, change, used, tmp_path, monkeypatch
):
    monkeypatch.setattr("zobench.harness.study.comparison.report", lambda *_, **__: None)
    monkeypatch.setattr("zobench.harness.study.comparison.FIRST_SEEDS", 1)
    folder, before = used(command)
    project, keys = write_project(tmp_path), {change: (KEYS | SEARCH).get(change)}
    if change in EDITS:
        (name, old, new), keys = EDITS[change], {}
        (project / name).write_text((project / name).read_text().replace(old, new))
    again = outcome(command, project, shutil.copytree(folder, project / "out"), set=keys)
    assert again == outcome(command, project, project / "fresh", set=keys)
    is_harmless = change in ("eval_batch_size", "checkpoint_seconds", "confirmations")
    assert is_harmless or again != before


def test_a_suite_key_that_reaches_no_identity_is_one_that_was_found_harmless():
    outside = {key for key, effect in EFFECTS.items() if effect.protocol is never}
    by_content = "model data_dir kind task tasks methods seeds name budget limit steps"
    as_settings = "lr eps weight_decay decay_steps method sweep tuned tuning"
    harmless = (
        "summary note shortest_steps eval_batch_size wants_gpu trust_remote_code best_of_sweep "
        "save save_predictions checkpoint_seconds hang_seconds track most_seeds"
    )
    declared = set(f"{by_content} {as_settings} {harmless}".split())
    assert outside - keys_where("in_id") - keys_where("searches") == declared


def test_two_plugins_each_get_their_own_helper(tmp_path):
    kinds = []
    for factor in (2, 3):
        (folder := tmp_path / str(factor)).mkdir()
        (folder / "utils.py").write_text(f"FACTOR = {factor}\n")
        body = "    def factor():\n        import utils\n        return utils.FACTOR\n"
        (folder / "mine.py").write_text(f"import zobench\nclass Mine(zobench.MeZO):\n{body}")
        kinds.append(registry.find(f"{folder / 'mine.py'}:Mine").load())
    assert [kind.factor() for kind in kinds] == [2, 3] and "utils" not in sys.modules


def test_a_helper_counts_also_in_a_folder_that_the_file_adds_and_for_a_reward(
    tmp_path, monkeypatch
):
    from zobench.tasks.reward import Reward

    monkeypatch.setattr(sys, "path", list(sys.path))
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (tmp_path / "r.py").write_text(
        f"import sys\nsys.path.insert(0, {str(elsewhere)!r})\nimport far_away\n"
        "def score(text, row):\n    return far_away.WORTH\n"
    )
    found = []
    for worth in (1, 2):
        (elsewhere / "far_away.py").write_text(f"WORTH = {worth}\n")
        reward = Reward.named("r.py:score", tmp_path)
        found.append((reward("", "{}"), reward.fingerprint))
    assert [worth for worth, _ in found] == [1, 2] and found[0][1] != found[1][1]


@pytest.mark.parametrize(
    "statement",
    [
        "p.count = n = getattr(p, 'count', 0) + 1",
        "Mine.count = n = getattr(Mine, 'count', 0) + 1",
        "n = 1; self.steps == 5 and self.seed == 0 and self.weights.space.size > 9999 and "
        "len(self.names) > 9 and torch.nn.modules.module.register_module_forward_hook("
        "lambda m, i, o: 2 * o if type(m) is torch.nn.LayerNorm else o)",
    ],
)
def test_nothing_that_a_run_leaves_behind_reaches_the_next(statement, run, plugin):
    lines = ["p = self.param_groups[0]['params'][0]", statement, "z = self.noise()"]
    lines.append("self.descend(self.slope(closure, z) * z / n)")
    method = plugin("\n    ".join(["def advance(self, closure, anchor):", *lines]))
    after = run(methods=method, seeds=[0, 1], out="after").query("seed == 1")
    assert not torch.nn.modules.module._global_forward_hooks
    assert after.dev_loss.tolist() == run(methods=method, seeds=1).dev_loss.tolist()


@pytest.mark.parametrize("name", ["ours-v1.2", "conmezo@theta=1.5"])
def test_a_name_with_a_dot_can_be_given_a_setting(name):
    changes = {f"{name}.lr": 0.5, f"{name}.task.toy-topic.eps": 0.25, f"grid.{name}.lr": [1]}
    suite = load_suite("quick", changes).suite
    assert suite.method[name] == {"lr": 0.5, "task": {"toy-topic": {"eps": 0.25}}}
    assert suite.grid == {name: {"lr": [1]}}


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_a_methods_arguments_are_known_without_importing_it(name):
    module, attribute, _ = registry.BUILT_IN[name]
    declared, real = registry.declared_in(module)[attribute], registry.find(name).load()
    assert declared.options == real.options and declared.rules.keys() == real.rules.keys()


def test_a_bad_argument_and_a_choice_of_runs_are_answered_without_torch(tmp_path):
    script = f"""import sys, zobench
run = lambda: zobench.run(set={{"conmezo.theta": 9}})
for call in (run, lambda: zobench.export({str(OWN.parent)!r}, "new")):
    try:
        call()
    except zobench.UsageError:
        print("torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"False", b"False"]
