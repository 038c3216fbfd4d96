import pickle
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.tasks.helpers import REVIEWS, builtin, declare
from zobench.errors import UsageError
from zobench.suites.reading import load_suite
from zobench.tasks.catalog import builtin_tasks
from zobench.tasks.sampling import Sampling, sample
from zobench.tasks.source import load_source
from zobench.tasks.spec import DataSpec, TaskSpec, resolve_task
from zobench.tasks.template import FILTERS
from zobench.tasks.text import read_text

ROOT = Path(__file__).parents[2]


def test_every_builtin_resolves_and_pickles():
    tasks = builtin_tasks()
    assert len(tasks["causal"]) >= 11 and set(tasks["encoder"]) >= {"trec", "sst2", "sst5"}
    for kind, summaries in tasks.items():
        for name, summary in summaries.items():
            spec = builtin(kind, name)
            assert summary and pickle.loads(pickle.dumps(spec)) == spec


@pytest.mark.parametrize(
    ("module", "heavy"), [("catalog", "pydantic numpy"), ("sampling", "torch datasets pandas")]
)
def test_imports_stay_light(module, heavy):
    code = f"import sys, zobench.tasks.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert not set(heavy.split()) & set(loaded.split())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"templat": "x"}, "Did you mean 'template'"),
        ({"data": {"trian": "x"}}, "data: Unknown key 'trian'. Did you mean 'train'"),
        ({"train": "x.csv"}, "write data.train"),
        ({"data": "x.csv"}, "should be a table"),
        ({"data": {"generator": "os:system"}}, "would run code"),
        ({"data": {"validation": "x.csv"}}, "no train file"),
        ({"data": {"config": "x"}}, "need hub"),
        ({"data": {"encoding": "klingon"}}, "Unknown encoding"),
        ({"data": {"delimiter": "tab"}}, "one character"),
        ({"template": "{text} <mask>"}, "needs exactly one"),
        ({"template": "{text} {mask}{mask}"}, "has 2 {mask}"),
        ({"template": "{text {mask}"}, "unmatched '{'"),
        ({"template": "{} {mask}"}, "needs a column name"),
        ({"template": "It was {mask}"}, "uses no column"),
        ({"template": "{text|stirp} {mask}"}, "Did you mean 'strip'"),
        ({"template": "{text} {Label} {mask}"}, "gives away the answer"),
        ({"label_words": ["a", "b", "c"]}, "2 labels but 3 label_words"),
        ({"label_words": ["a", " a"]}, "same entry"),
        ({"label_words": "a, b"}, "should be a list"),
        ({"labels": ["Yes", "yes"]}, "Two labels are the same"),
        ({"label_aliases": {"p": "positiv"}}, "Did you mean 'positive'"),
        ({"columns": {"txt": "review"}}, "Did you mean 'text'"),
        ({"answer_column": "a"}, "needs a causal model"),
        ({"metric": "f1"}, 'metric must be "accuracy"'),
        ({"max_length": 0}, "max_length: Input should be greater than 0"),
        ({"extends": "sst"}, "Did you mean 'sst"),
        ({"kind": "causal"}, "no {mask}"),
        ({"kind": "encoder"}, "needs label_descriptions"),
    ],
)
def test_a_wrong_declaration_names_task_and_cause(keys, message):
    with pytest.raises(UsageError, match=rf"^\[task.mine\].*{re.escape(message)}"):
        declare(**REVIEWS | keys)


def test_a_task_of_another_kind_says_so():
    with pytest.raises(UsageError, match="squad is for causal models"):
        builtin("masked", "squad")


def test_extending_replaces_the_data_and_keeps_the_rest():
    spec = declare(extends="trec", data={"train": "q.csv"}, columns={"text": "Frage"})
    assert spec.data == DataSpec(train="q.csv")
    assert spec.label_words[0] == "Expression"
    assert spec.wanted_columns["text"] == ("Frage", "text")
    assert "coarse_label" in spec.wanted_columns["label"]


def test_a_table_with_a_builtin_name_changes_that_task():
    spec = resolve_task("masked", "sst2", {"sst2": {"label_words": ["bad", "good"]}}, Path())
    assert (spec.data.hub, spec.label_words) == ("SetFit/sst2", ("bad", "good"))


def test_a_pasted_template_equals_a_typed_one():
    spec = declare(**REVIEWS | {"template": "Cafe\u0301:\xa0{text} {mask}"})
    assert spec.template == "Café: {text} {mask}"


def test_a_dump_does_not_hold_the_folder(tmp_path):
    spec = declare(base_dir=tmp_path, data={"train": "a.csv"}, **REVIEWS)
    assert tmp_path.name not in spec.model_dump_json()


def test_the_worked_example_loads():
    path = ROOT / "examples/own-task/suite.toml"
    spec = resolve_task("masked", "reviews", tomllib.loads(read_text(path))["task"], path.parent)
    source = load_source(spec, None)
    data = sample(source, Sampling("per_class", 512, 512, 1000), 13)
    assert (len(data.train), len(data.dev), len(data.test), source.warnings) == (90, 30, 40, [])
    for example in data.test:
        praise = re.search("lovely|excellent|wonderful|superb|delightful|perfect", example.prompt)
        assert example.candidates[example.correct[0]] == (" great" if praise else " terrible")


def test_the_worked_example_is_the_manuals_and_outlasts_its_warm_up():
    path = ROOT / "examples/own-task/suite.toml"
    manual = read_text(ROOT / "docs/guides/your-own-task.md")
    shown = re.search(r"```toml\n(.*?)```", manual, re.S)[1]
    assert tomllib.loads(shown) == tomllib.loads(read_text(path))
    suite = load_suite(str(path)).suite
    assert 10 * suite.hyperparameters("conmezo", "reviews")["warmup_steps"] == suite.steps


def test_the_manual_has_every_key_and_valid_examples():
    manual = read_text(ROOT / "docs/guides/your-own-task.md")
    reference = manual + read_text(ROOT / "docs/reference/task-keys.md")
    keys = {*TaskSpec.model_fields, *FILTERS} - {"name", "base_dir"}
    keys |= {f"data.{key}" for key in DataSpec.model_fields if key != "generator"}
    assert [key for key in keys if f"`{key}`" not in reference] == []
    suites = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", manual, re.S)]
    kinds = {"roberta": "masked", "opt": "causal", "laptop": "encoder"}
    for suite in suites:
        resolve_task(
            kinds[suite["extends"]], suite["tasks"][0], suite["task"], ROOT / "examples/reward"
        )
    assert {suite["extends"] for suite in suites} == set(kinds)
