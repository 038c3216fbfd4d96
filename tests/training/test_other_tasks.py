"""Rewards, texts, chats, classifiers and quantised bases, each against plain transformers."""

import json
import math

import pandas as pd
import peft
import pytest
import torch
import transformers

import zobench
from tests.generated_rows import write_generated_rows
from tests.models import tiny
from tests.support import assert_same_outcome
from zobench.tasks.catalog import builtin_tasks
from zobench.tasks.prompts import Prompter
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task

TEXTS = [f"It was {word} {'the ' * n}end" for n, word in enumerate(tiny.WORDS[:4] * 2)]
CHAT = (
    "{% for m in messages %}<s>{{ m.role }}\n{{ m.content | trim }}</s>\n{% endfor %}"
    "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
)
REWARDS = """
def length(text, row): return row["weight"] * len(text) - 3
def raises(text, row): return 1 / (row["weight"] - 2)
def silent(text, row): pass
def endless(text, row): return float("inf")
"""


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    folder = tiny.save_causal(tmp_path_factory.mktemp("llama"), "llama", hidden_size=64)
    (folder / "chat_template.jinja").write_text(CHAT)
    return folder


def stock(folder, kind="AutoModelForCausalLM", **options):
    model = getattr(transformers, kind).from_pretrained(folder, **options)
    return model.eval().requires_grad_(False), transformers.AutoTokenizer.from_pretrained(folder)


@pytest.fixture
def own(run, tmp_path, llama):
    """Run a task of these keys, on rows that are both its training and its test set."""
    (tmp_path / "rewards.py").write_text(REWARDS)

    def own(rows, task, **keys):
        path = tmp_path / "rows.jsonl"
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        if "reward" in task:
            task = task | {"reward": str(tmp_path / task["reward"])}
        task = task | {"data": {"train": str(path), "validation": str(path)}}
        keys = {"model": str(llama), "dtype": "float32", "batch_size": 4, "limit": 2} | keys
        return run("opt", tasks="t", task={"t": task}, dev_size=2, **keys)

    return own


def saved(tmp_path, frame):
    return pd.read_json(
        tmp_path / f"out/predictions/{frame.run_id[0]}.jsonl", lines=True, dtype=False
    )


def generated(model, tokenizer, prompt, count, keeps_markers=False):
    ids = tokenizer(prompt, return_tensors="pt").input_ids
    new = model.generate(ids, max_new_tokens=count, do_sample=False, pad_token_id=2)
    return tokenizer.decode(new[0, ids.shape[1] :], skip_special_tokens=not keeps_markers)


ROWS = [{"text": text, "weight": 1 + n % 2} for n, text in enumerate(TEXTS)]
REWARD = {"template": "{text}", "reward": "rewards.py:length", "max_new_tokens": 6}


def test_a_reward_is_the_mean_over_what_transformers_generates(own, llama, tmp_path):
    model, tokenizer = stock(llama)
    whole = [generated(model, tokenizer, row["text"], 6) for row in ROWS]
    stop = next(letter for letter in whole[0][2:] if letter.isascii() and letter.isalnum())
    texts = [text.partition(stop)[0].strip() for text in whole]
    frame = own(ROWS, REWARD | {"stop": [stop]}, limit=0, save_predictions=True)
    rewards = [row["weight"] * len(text) - 3 for row, text in zip(ROWS, texts, strict=True)]
    assert frame.test_score[0] == pytest.approx(sum(rewards) / 8) and texts[0] != whole[0].strip()
    found = saved(tmp_path, frame).set_index("input")
    assert list(found.prediction[TEXTS]) == texts and list(found.score[TEXTS]) == rewards
    assert "Test reward times 100" in zobench.table(tmp_path / "out")


def test_a_reward_is_trained_on_resumed_exported_and_identifies_its_runs(own, tmp_path, interrupt):
    keys = {"methods": "es@population=4", "eps": 0.05, "lr": 0.05, "limit": 3, "evaluations": 1}
    whole = own(ROWS, REWARD, out="whole", **keys)
    assert 0 < whole.generated_tokens.iloc[-1] <= 3 * 4 * 4 * 6 and whole.test_score.nunique() > 1
    interrupt(at=1)
    with pytest.raises(KeyboardInterrupt):
        own(ROWS, REWARD, **keys)
    resumed = own(ROWS, REWARD, **keys)
    assert_same_outcome(whole, resumed)
    assert resumed.generated_tokens.equals(whole.generated_tokens)
    assert zobench.export(tmp_path / "out", tmp_path / "model").is_dir()
    (tmp_path / "rewards.py").write_text(f"# a remark\n{REWARDS}")
    assert own(ROWS, REWARD, **keys).run_id[0] == whole.run_id[0]
    (tmp_path / "rewards.py").write_text(REWARDS.replace("- 3", "- 4"))
    assert own(ROWS, REWARD, **keys).run_id[0] != whole.run_id[0]


@pytest.mark.parametrize(
    ("reward", "keys", "message"),
    [
        ("raises", {}, r'raised ZeroDivisionError.*line 3.*"weight": 2'),
        ("silent", {}, 'returned None.*"text": "It was'),
        ("endless", {}, "returned inf"),
        ("lenght", {}, "Did you mean 'length'"),
        ("length", {"methods": "adamw"}, "needs a gradient"),
    ],
)
def test_a_faulty_reward_is_named_with_its_row(reward, keys, message, own):
    with pytest.raises(zobench.UsageError, match=message):
        own(ROWS, REWARD | {"reward": f"rewards.py:{reward}"}, **keys)


@pytest.mark.parametrize("extension", ["csv", "parquet", "xlsx", "jsonl"])
def test_a_reward_gets_every_column_from_any_file(extension, tmp_path):
    (tmp_path / "rewards.py").write_text(REWARDS)
    frame, path = pd.DataFrame(ROWS), tmp_path / f"rows.{extension}"
    writer = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel", "jsonl": "to_json"}
    options = {"orient": "records", "lines": True} if extension == "jsonl" else {"index": False}
    getattr(frame, writer[extension])(path, **options)
    spec = resolve_task("causal", "t", {"t": REWARD | {"data": {"train": path.name}}}, tmp_path)
    row = json.loads(Prompter(spec).example(load_source(spec).splits.train[0]).row)
    assert row == {"text": TEXTS[0], "weight": "1" if extension in ("csv", "xlsx") else 1}


def test_exact_match_takes_an_answer_of_several_lines(own, llama, monkeypatch):
    # A random model's bytes are no text, and would be tokenised as a longer answer.
    monkeypatch.setattr("zobench.harness.checks.with_room_for_answers", lambda inputs, *_: inputs)
    model, tokenizer = stock(llama)
    said = [generated(model, tokenizer, text, 4, keeps_markers=True).strip() for text in TEXTS]
    rows = [
        {"text": t, "gold": s + "x" * (n < 2)}
        for n, (t, s) in enumerate(zip(TEXTS, said, strict=True))
    ]
    task = {"template": "{text}", "answer_column": "gold", "max_new_tokens": 4, "verbatim": True}
    assert own(rows, task | {"metric": "exact_match", "stop": []}).test_score[0] == 0.75


def token_figures(model, labelled):
    """The mean loss and accuracy over all tokens whose label is not -100."""
    loss = right = count = 0
    for ids, labels in labelled:
        ids, labels = torch.tensor([ids]), torch.tensor([labels])
        output, scored = model(ids, labels=labels), int((labels[0, 1:] != -100).sum())
        loss, count = loss + float(output.loss) * scored, count + scored
        right += int((output.logits[0, :-1].argmax(1) == labels[0, 1:]).sum())
    return pytest.approx((loss / count, right / count), abs=1e-4)


def test_plain_text_has_the_loss_of_transformers(own, llama, tmp_path):
    frame = own(ROWS, {"text_column": "text"}, methods="adamw", lr=0.02, limit=8, save=True)
    model, tokenizer = stock(zobench.export(tmp_path / "out", tmp_path / "model"))
    best = frame[frame.selected].iloc[0]
    labelled = [(ids, ids) for ids in tokenizer(TEXTS).input_ids]
    assert (best.test_loss, best.test_score) == token_figures(model, labelled)
    assert best.test_score > 0.3


def test_a_chat_is_scored_on_the_assistants_turns_alone(own, llama):
    (model, tokenizer), rows, labelled = stock(llama), [], []
    for text in TEXTS:
        turns = [("system", "assistant"), ("user", text), ("assistant", " Yes "), ("user", "Yes")]
        turns.append(("assistant", f"{text}\n\nNo"))
        rows.append({"chat": [{"role": role, "content": said} for role, said in turns]})
        ids, labels = [], []
        for role, said in turns:
            for part in (f"<s>{role}\n", f"{said.strip()}</s>", "\n"):
                new = tokenizer.encode(part, add_special_tokens=False)
                is_scored = role == "assistant" and part.endswith("</s>")
                ids, labels = ids + new, labels + (new if is_scored else [-100] * len(new))
        labelled.append((ids, labels))
    frame = own(rows, {"messages_column": "chat"})
    assert (frame.test_loss[0], frame.test_score[0]) == token_figures(model, labelled)
    rows[2]["chat"] = rows[2]["chat"][:2]
    with pytest.raises(zobench.UsageError, match=r"line 3.*no turn of the assistant"):
        own(rows, {"messages_column": "chat"})
    rows[1]["chat"][-1]["role"] = "asistant"
    with pytest.raises(zobench.UsageError, match=r"line 2.*role 'asistant'.*assistant"):
        own(rows, {"messages_column": "chat"})


PAIRS = [{"a": text, "b": TEXTS[-n], "label": "xyz"[n % 3]} for n, text in enumerate(TEXTS)]
PAIR = {"template": "{a}{sep}{b}", "labels": ["x", "y", "z"]}


def classified(model, tokenizer, order=(0, 1, 2)):
    def inputs(row):
        texts = (row["a"], row["b"]) if tokenizer.sep_token else (f"{row['a']}\n{row['b']}",)
        return tokenizer(*texts, return_tensors="pt")

    logits = torch.cat([model(**inputs(row)).logits for row in PAIRS])[:, order]
    labels = torch.arange(8) % 3
    loss = float(torch.nn.functional.cross_entropy(logits, labels))
    return pytest.approx((loss, float((logits.argmax(1) == labels).float().mean())), abs=1e-4)


def bert(folder):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "it", "was", "the", "end", "bad", "good"]
    tiny.save_encoder(folder, vocab_size=len(words), pad_token_id=0)
    transformers.BertTokenizer(vocab={word: n for n, word in enumerate(words)}).save_pretrained(
        folder
    )
    return folder


@pytest.mark.parametrize(
    ("family", "trainable"), [("bert", "all"), ("bert", "lora"), ("llama", "lora")]
)
def test_a_classifier_exports_as_the_model_that_was_scored(family, trainable, own, llama, tmp_path):
    base = bert(tmp_path / "bert") if family == "bert" else llama
    keys = {"kind": "classifier", "model": str(base), "trainable": trainable, "lr": 0.01}
    frame = own(PAIRS, PAIR, seeds=[0, 1], **keys)
    assert frame[frame.step == 0].test_loss.nunique() == 2 and set(frame.shortcuts) == {
        '["batching","padding"]'
    }
    best = frame[frame.selected].iloc[0]
    head = "AutoModelForSequenceClassification"
    model, tokenizer = stock(zobench.export(tmp_path / "out", tmp_path / "model", seed=0), head)
    assert (best.test_loss, best.test_score) == classified(model, tokenizer)
    if trainable == "lora":
        adapter = zobench.export(tmp_path / "out", tmp_path / "adapter", seed=0, adapter=True)
        adapted = peft.PeftModel.from_pretrained(stock(base, head, num_labels=3)[0], adapter)
        assert (best.test_loss, best.test_score) == classified(
            adapted.requires_grad_(False), tokenizer
        )
        return
    # The export has a head of its own, whose outputs are found by name.
    keys["model"] = str(tmp_path / "model")
    again = own(PAIRS, PAIR | {"labels": ["z", "x", "y"]}, out="again", limit=0, **keys)
    assert again.test_loss[0] == pytest.approx(best.test_loss, abs=1e-5)
    with pytest.raises(zobench.UsageError, match="3 outputs, and the task 4"):
        own(PAIRS, PAIR | {"labels": list("wxyz")}, **keys)


def test_every_built_in_task_with_classes_works_without_a_prompt(run, tmp_path):
    tasks = list(builtin_tasks()["classifier"])
    keys = {"model": str(tiny.save_masked(tmp_path / "roberta")), "limit": 1, "evaluations": 1}
    keys |= {"data_dir": str(write_generated_rows(tmp_path / "rows")), "test_size": 4}
    frame = run("roberta", kind="classifier", tasks=tasks, train_size=2, dev_size=1, **keys)
    start = frame[frame.step == 0].set_index("task").test_loss
    assert set(frame.status) == {"done"} and len(start) == 13
    assert start["trec"] == pytest.approx(math.log(6), abs=0.1)


@pytest.mark.parametrize("bits", ["int8", "nf4"])
def test_lora_on_a_quantised_base(bits, own, llama, tmp_path):
    task, keys = {"text_column": "text"}, {"trainable": "lora", "lr": 0.01, "limit": 4}
    frame, plain = own(ROWS, task, quantize=bits, **keys), own(ROWS, task, out="plain", **keys)
    assert 0 < abs(frame.test_loss[0] - plain.test_loss[0]) < {"int8": 0.03, "nf4": 0.3}[bits]
    assert frame.slope_noise[0] < 0.05
    with pytest.raises(zobench.UsageError, match="Add --adapter"):
        zobench.export(tmp_path / "out", tmp_path / "merged")
    adapter = zobench.export(tmp_path / "out", tmp_path / "adapter", adapter=True)
    options = {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4"}
    config = transformers.BitsAndBytesConfig(**options if bits == "nf4" else {"load_in_8bit": True})
    model, tokenizer = stock(llama, quantization_config=config, device_map="cpu")
    model.save_pretrained(tmp_path / "stored")
    tokenizer.save_pretrained(tmp_path / "stored")
    stored = own(ROWS, task, out="again", model=str(tmp_path / "stored"), **keys)
    assert list(stored.test_loss) == pytest.approx(list(frame.test_loss), abs=1e-4)
    # In training mode, bitsandbytes rounds no activations on a CPU either.
    adapted = peft.PeftModel.from_pretrained(model, adapter).train()
    best = frame[frame.selected].iloc[0]
    labelled = [(ids, ids) for ids in tokenizer(TEXTS).input_ids]
    assert (best.test_loss, best.test_score) == token_figures(adapted, labelled)


@pytest.mark.parametrize("bits", ["int8", "nf4"])
def test_a_prefix_trains_on_a_quantised_base_and_all_weights_do_not(bits, own, tmp_path):
    task = {"text_column": "text"}
    frame = own(ROWS, task, quantize=bits, trainable="prefix", lr=0.1, eps=0.1)
    assert frame.test_loss.nunique() == 3
    model = str(zobench.export(tmp_path / "out", tmp_path / "model"))
    again = own(ROWS, task, out="again", model=model, trainable="prefix", limit=0)
    assert again.test_loss[0] == pytest.approx(frame[frame.selected].test_loss.item(), abs=1e-5)
    with pytest.raises(zobench.UsageError, match='Set trainable = "lora"'):
        own(ROWS, task, quantize=bits)


def test_predictions_are_those_of_the_selected_checkpoint(run, tmp_path):
    frame = run(save_predictions=True, limit=12, evaluations=3)
    found, best = saved(tmp_path, frame), frame[frame.selected].iloc[0]
    right = [said in gold for said, gold in zip(found.prediction, found.gold, strict=True)]
    assert sum(right) / len(right) == best.test_score and set(found.step) == {best.step}
    assert found.input.str.endswith("Topic:{mask}.").all()


@pytest.mark.parametrize("method", ["mezo", "mezo-svrg"])
def test_the_rate_decays_as_under_torchs_scheduler(method):
    ends = []
    for options in ({"decay_steps": 5}, {}):
        weights = torch.ones(8, requires_grad=True)
        optimizer = zobench.registry.find(method).build({"w": weights}, 0, {"lr": 0.01, **options})
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: max(1 - step / 5, 0))
        for _ in range(7):
            optimizer.step(lambda weights=weights: weights.square().sum())
            if not options:
                schedule.step()
        ends.append(weights)
    assert torch.allclose(*ends) and not torch.equal(ends[0], torch.ones(8))


def test_one_decay_reaches_every_method_of_a_suite(run):
    frame = run(methods=["mezo", "adamw"], decay_steps=3)
    for _, own in frame.groupby("method"):
        assert (
            own.dev_loss.iloc[1]
            == pytest.approx(own.dev_loss.iloc[2], abs=1e-5)
            != own.dev_loss.iloc[0]
        )
