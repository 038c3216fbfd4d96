from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import zobench
from zobench import registry
from zobench.budgets import BUDGETS
from zobench.suites import builtin_suites
from zobench.suites.reading import load_suite, parse_assignments
from zobench.training.optimizers import resolve_hyperparameters

ROOT = Path(__file__).parents[2]
EIGHT = ("conmezo", "mezo", "mezo-momentum", "hizoo", "lozo", "lozo-m", "mezo-svrg", "zo-adamm")


@pytest.mark.parametrize(
    "source",
    [
        *(name for name in builtin_suites() if not name.startswith("paper-")),
        *(ROOT / "examples").glob("*.toml"),
    ],
    ids=str,
)
def test_every_shipped_suite_suits_every_method(source):
    suite = load_suite(source).suite
    assert suite.methods[:8] == EIGHT or source not in builtin_suites()
    for method in registry.find_all(["all", "adamw", "sgd"]):
        for task in suite.tasks[:2]:
            assert (
                resolve_hyperparameters(method, suite.hyperparameters(method.name, task))["lr"] > 0
            )


def test_the_papers_protocols():
    roberta, opt = load_suite("roberta").suite, load_suite("opt-13b").suite
    assert (roberta.steps, roberta.batch_size, roberta.seeds) == (10000, 64, (13, 21, 42, 87, 100))
    assert (opt.steps, opt.batch_size, opt.dtype, opt.rounding) == (
        20000,
        16,
        "float16",
        "auto",
    )
    assert load_suite("paper-opt-13b").suite.rounding == "released"
    assert opt.hyperparameters("conmezo", "rte") == {
        "lr": 1e-7,
        "theta": 1.4,
        "beta": 0.99,
        "warmup_steps": 2000,
    }


def test_a_later_general_setting_replaces_an_earlier_specific_one():
    assert load_suite("quadratic").suite.hyperparameters("mezo", "released")["lr"] == 0.01
    for changes in ({"lr": 0.5}, {"mezo.lr": 0.5}, {"lr": 9, "mezo.lr": 0.5}):
        assert (
            load_suite("quadratic", changes).suite.hyperparameters("mezo", "released")["lr"] == 0.5
        )
    assert load_suite("quick", {"budget": "steps"}).suite.limit is None


def test_paths_in_a_file_are_relative_to_it(tmp_path):
    (tmp_path / "weights").mkdir()
    text = (
        'extends = "roberta"\nmodel = "weights"\ndata_dir = "data"\nmethods = ["mezo", "a.py:B"]\n'
    )
    (tmp_path / "base.toml").write_text(text.replace(" = ", "\u00a0=\u00a0"), encoding="utf-16")
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "mine.toml").write_text('extends = "../base.toml"')
    suite = load_suite(tmp_path / "sub" / "mine.toml").suite
    assert (suite.name, suite.model, suite.data_dir) == (
        "mine",
        f"{tmp_path}/weights",
        f"{tmp_path}/data",
    )
    assert suite.methods == ("mezo", f"{tmp_path}/a.py:B")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "mine.toml"', "extends itself"),
        ("batch_size = 3", "extends = "),
        ('extends = "quick"\nbatchsize = 3', "Did you mean 'batch_size'"),
        ('extends = "quick"\nmethod = "mezo"', "the key is methods"),
        ('extends = "quick"\nseeds = []', "seeds cannot be"),
        ("extends = quick", "not valid TOML.*line 1"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text + "\n")
    with pytest.raises(zobench.UsageError, match=message):
        load_suite(tmp_path / "mine.toml")


def test_assignments_are_read_as_people_type_them():
    texts = ["a=1e-6", "b=.5", "c=0.9,0.99", "d=(1, 2)", "e=True", "f=lora", "g=*.bias", 'h="7"']
    assert list(parse_assignments(texts).values()) == [
        1e-6,
        0.5,
        [0.9, 0.99],
        [1, 2],
        True,
        "lora",
        "*.bias",
        "7",
    ]


@given(st.integers(0, 10**6), st.sampled_from([("", 1), ("s", 1), ("m", 60), ("h", 3600)]))
def test_limits(number, unit):
    assert BUDGETS["wallclock"].parse(f"{number}{unit[0]}") == number * unit[1]


@pytest.mark.parametrize("seeds", ["0-2,7", "0 - 2, 7, 1", ["0..2", 7], "0–2,7"])
def test_seeds_may_be_ranges(seeds):
    assert load_suite("quick", {"seeds": seeds}).suite.seeds == (0, 1, 2, 7)


def test_a_built_in_note_is_not_said_of_a_users_data_or_model():
    own = {"tasks": "toy-topic,mine", "task.mine.template": "{text}"}
    assert "generated" in load_suite("quick", own).note_for("toy-topic")
    assert load_suite("quick", own).note_for("mine") == ""
    assert load_suite("quick", {"task.toy-topic.data.train": "a.csv"}).note_for("toy-topic") == ""
    assert load_suite("quick", {"model": "some/model"}).note_for("toy-topic") == ""
    assert load_suite("quick", own | {"note": "Ours."}).note_for("mine") == "Ours."


def test_a_record_of_tuning_goes_when_its_setting_is_replaced(tmp_path):
    record = "trials = 8, budget = 'steps', limit = 1, steps = 1, forwards = 2, seconds = 1"
    text = f"extends = 'quadratic'\n[tuning.mezo]\nreleased = {{{record}}}\nstated = {{{record}}}"
    (path := tmp_path / "mine.toml").write_text(text)
    for changes, left in (({}, 2), ({"mezo.task.stated.lr": 1}, 1), ({"mezo.lr": 1}, 0)):
        assert len(load_suite(path, changes).suite.tuning["mezo"]) == left
    assert load_suite(path, {"dtype": "float32"}).suite.tuning == {}
    path.write_text(text.replace("trials = 8, ", ""))
    with pytest.raises(zobench.UsageError, match=r"tuning.mezo.released.*tune again"):
        load_suite(path)


@pytest.mark.parametrize(
    ("keys", "still_tuned"),
    [
        ({"freeze_patterns": "roberta.*"}, False),
        ({"untie": False}, False),
        ({"trainable": "lora"}, False),
        ({"batch_size": 3}, False),
        ({"lora_rank": 2, "bos_token_id": 1, "freeze_patterns": [], "test_size": 9}, True),
    ],
)
def test_settings_stay_tuned_only_while_the_same_weights_are_trained_alike(keys, still_tuned):
    assert ("mezo" in load_suite("quick", keys).suite.tuned) == still_tuned


@pytest.mark.parametrize("change", ["lora_rank = 2", "lora_alpha = 1", "lora_targets = ['key']"])
def test_other_adapters_end_a_tuning_of_adapters(tmp_path, change):
    (tmp_path / "a.toml").write_text('extends = "quick"\ntrainable = "lora"\ntuned = ["mezo"]')
    (tmp_path / "b.toml").write_text(f'extends = "a.toml"\n{change}')
    assert [load_suite(tmp_path / f"{n}.toml").suite.tuned for n in "ab"] == [("mezo",), ()]
