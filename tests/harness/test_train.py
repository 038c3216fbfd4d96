"""`zobench train`, from a file to a folder that plain transformers loads."""

import random
import re
import shlex

import pytest
import transformers

import zobench
from tests.generated_chats import chats
from tests.models import tiny
from tests.tasks.helpers import write
from zobench.cli import main
from zobench.executors.context import Interrupted
from zobench.harness.train import running
from zobench.harness.train.layouts import recognise
from zobench.harness.train.setup import suites
from zobench.results.store import load_runs
from zobench.tasks import pocket
from zobench.training import machine
from zobench.training.job import RunJob

CHAT = [{"from": "human", "value": "a"}, {"from": "gpt", "value": "b"}]


@pytest.mark.parametrize(
    ("row", "kind", "keys"),
    [
        (lambda n: {"id": n, "Text": f"t{n}", "label": n % 3}, "3 classes", {"labels": [*"012"]}),
        (lambda n: {"mood": "ab"[n % 2], "tweet": f"t{n}"}, "2 classes (tweet, mood)", {}),
        (
            lambda n: {"premise": f"p{n}", "hypothesis": "h", "label": n % 2},
            "2 classes",
            {"template": "{text}{sep}{second}"},
        ),
        (lambda n: {"text": f"t{n}", "url": f"u{n}"}, "plain text (text); not used: url", {}),
        (lambda n: {"prompt": f"p{n}", "completion": "c"}, "prompts", {"template": "{prompt}"}),
        (
            lambda n: {"instruction": f"i{n}", "output": "o"} | ({"input": "x"} if n else {}),
            "prompts",
            {"template": "{prompt}{more|paragraph}"},
        ),
        (lambda n: {"conversations": CHAT}, "chats", {"messages_column": "conversations"}),
    ],
)
def test_the_usual_layouts_are_recognised(tmp_path, row, kind, keys):
    layout = recognise(write(tmp_path / "a.jsonl", [*map(row, range(12))]), {}, None, None)
    assert kind in layout.description and keys.items() <= layout.task.items()


def test_a_table_without_a_header_keeps_its_first_row_and_a_full_stop_makes_no_class(tmp_path):
    path = write(
        tmp_path / "a.csv", "".join(f"t{n},{'ab'[n % 2]}{'.' * (n == 5)}\n" for n in range(12))
    )
    layout = recognise(path, {}, None, None)
    assert (layout.rows, layout.task["labels"]) == (12, ["a", "b"])


def test_each_line_of_a_text_file_is_a_row(tmp_path):
    path = write(tmp_path / "a.txt", "".join(f'"Well, {n};\tso\n' for n in range(12)))
    assert recognise(path, {}, None, None).rows == 12


@pytest.mark.parametrize(
    "row",
    [
        lambda n: {"title": f"t{n}", "body": f"a long text {n}", "stars": n % 2},
        lambda n: {"text": f"t{n}", "label": n % 2, "topic": n % 3},
        lambda n: {"a": f"text {n}", "b": f"t{n}"},
    ],
)
def test_an_ambiguous_file_names_flags_that_work(tmp_path, row):
    path = write(tmp_path / "a.jsonl", [*map(row, range(12))])
    with pytest.raises(zobench.UsageError, match="Cannot tell") as refusal:
        recognise(path, {}, None, None)
    flags = dict(re.findall(r"--(\w+)-column '(\w+)'", str(refusal.value)))
    assert recognise(path, {}, flags["text"], flags.get("label")).rows == 12


@pytest.mark.parametrize(
    ("room", "first"), [(100, "float32"), (5, "bfloat16"), (2, "nf4"), (0.5, None)]
)
def test_the_form_is_the_most_exact_that_fits(tmp_path, monkeypatch, room, first):
    pytest.importorskip("bitsandbytes")
    weights = zobench.models.locate.locate("pocket", "masked").weight_count
    monkeypatch.setattr(machine, "memory_capacity", lambda device: room * weights)
    layout = recognise(topics(tmp_path), {}, None, None)
    forms = [
        each.suite.quantize or each.suite.dtype for each in suites(layout, "pocket", "wizo", {}, {})
    ]
    assert next(iter(forms), None) == first


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(running, "_LEAST_STEPS", 20)
    monkeypatch.setattr(running, "_EPOCHS", 1)


def topics(folder, shuffled=False):
    rows = [*pocket.topic_rows("train")][:600]
    labels = [row["label"] for row in rows]
    labels = random.Random(0).sample(labels, len(labels)) if shuffled else labels
    lines = (f'"{row["text"]}",{label}\n' for row, label in zip(rows, labels, strict=True))
    return write(folder / "topics.csv", "text,label\n" + "".join(lines))


def test_a_classifier_continues_after_a_kill_and_works_in_a_pipeline(tmp_path, short, monkeypatch):
    call, roles = RunJob.__call__, []

    def stopping(job, context):
        roles.append(job.spec.info.role)
        if roles.count("run") == 1 and roles[-1] == "run":
            raise Interrupted
        return call(job, context)

    keys = {"model": "pocket", "out": tmp_path / "model"}
    with monkeypatch.context() as patch:
        patch.setattr(RunJob, "__call__", stopping)
        patch.setattr("zobench.harness.grid.Grid._stops", lambda self: int("run" in roles))
        with pytest.raises((Interrupted, zobench.ZobenchError)):
            zobench.train(topics(tmp_path), **keys)
    scouts = len(roles)
    monkeypatch.setattr(RunJob, "__call__", stopping)
    trained = zobench.train(topics(tmp_path), **keys)
    assert roles[scouts:] == ["run"] and trained.score_after > 0.7 > 0.45 > trained.score_before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "topics.csv"]
    rows = [*pocket.topic_rows("validation")][:200]
    said = transformers.pipeline("text-classification", str(trained.out))([r["text"] for r in rows])
    assert sum(a["label"] == str(b["label"]) for a, b in zip(said, rows, strict=True)) > 140


def test_a_far_longer_time_replaces_a_short_run_that_was_left(tmp_path, short, monkeypatch):
    def interrupted(*_, **__):
        raise Interrupted

    monkeypatch.setattr(running, "export", interrupted)
    monkeypatch.setattr(running, "keep_as_result", interrupted)
    for steps in (20, 20, 200):
        monkeypatch.setattr(running, "_LEAST_STEPS", steps)
        with pytest.raises(Interrupted):
            zobench.train(topics(tmp_path), model="pocket", out=tmp_path / "m", set={"lr": 0.3})
    shorter, longer = sorted(run.info.limit for run in load_runs([tmp_path / ".m.zobench"]))
    assert longer > 3 * shorter


def test_a_refusal_on_a_busy_machine_does_not_outlive_the_load(tmp_path, short, monkeypatch):
    def train():
        keys = {"within": "5m", "set": {"lr": 0.3}}
        zobench.train(topics(tmp_path), model="pocket", out=tmp_path / "m", **keys)

    with monkeypatch.context() as busy:
        busy.setattr("zobench.harness.costs.task_costs.timed", lambda work, device: (work(), 1e4))
        with pytest.raises(zobench.UsageError, match="too short"):
            train()
    monkeypatch.setattr(running, "_MOST_EPOCHS", 5)
    train()
    assert (tmp_path / "m/config.json").exists()


def test_without_an_improvement_there_is_no_model(tmp_path, short, capsys):
    words = f"train {topics(tmp_path, shuffled=True)} --model pocket --out {tmp_path}/model"
    assert main([*shlex.split(words), "--set", "lr=0.1"]) == 1
    assert "Nothing improved" in capsys.readouterr().err and len([*tmp_path.iterdir()]) == 1


@pytest.mark.parametrize("layout", ["chats", "alpaca"])
def test_a_chat_model_has_its_loss_in_transformers_and_ends_its_turn(tmp_path, short, layout):
    base = tiny.save_causal(tmp_path / "base", "llama", max_position_embeddings=256)
    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    tokenizer.add_tokens(["<end>"], special_tokens=True)
    tokenizer.chat_template = (
        "{% for m in messages %}{{ m.role }}:{{ m.content }}<end>{% endfor %}"
        "{% if add_generation_prompt %}assistant:{% endif %}"
    )
    tokenizer.save_pretrained(base)
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.save_pretrained(base)
    reply = {"role": "assistant", "content": "aaaa"}
    rows = [[asked, reply] for asked, _ in chats(60)]
    alpaca = [{"instruction": a["content"], "input": "", "output": b["content"]} for a, b in rows]
    path = write(
        tmp_path / "a.jsonl", [{"messages": r} for r in rows] if layout == "chats" else alpaca
    )
    keys = {"method": "adamw", "set": {"lr": 1e-2}}
    trained = zobench.train(path, model=base, out=tmp_path / "model", **keys)
    chat = transformers.pipeline("text-generation", str(trained.out))
    assert trained.loss_after < 0.5 * trained.loss_before
    assert tokenizer.convert_tokens_to_ids("<end>") in chat.model.generation_config.eos_token_id


def test_advice_on_keys_works_as_a_flag(tmp_path, capsys):
    path = write(tmp_path / "a.csv", b"text,label\n" + b"caf\xe9,a\n" * 12)
    words = ["train", str(path), "--model", "pocket", "--out", str(tmp_path / "model")]
    assert main(words) == 2 and "--set KEY=VALUE" in capsys.readouterr().err
    assert main([*words, "--set", "data.encoding=cp1252"]) == 2
    assert "have the label 'a'" in capsys.readouterr().err
