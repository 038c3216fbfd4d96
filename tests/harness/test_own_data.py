"""Four rules for a user's own rows, each against plain transformers or plain Python."""

import json
import re
import signal

import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st

import zobench
from tests.models import tiny
from tests.tasks.helpers import declare, write
from zobench.models.scoring.encoding import encoded
from zobench.models.scoring.scorer import scorer_class
from zobench.tasks.sampling import Sampling, sample
from zobench.tasks.source import load_source

PLAIN = "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}<mask>\n{% endfor %}"
OPEN = "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
FULL = (
    "{% if tools %}{{ tools | tojson }}{% endif %}{% for m in messages %}<s>{{ m.role }}\n"
    "{% if m.role == 'assistant' and '</think>' not in m.content %}"
    "<think>{{ m.reasoning_content }}</think>{% endif %}{{ m.content }}"
    "{% for call in m.tool_calls or [] %}{{ call.function | tojson }}{% endfor %}<mask>\n"
    "{% endfor %}"
)
FORGETFUL = PLAIN.replace("m.content", "m.content.split('</think>')[-1]")
WORDS = st.text("abc ", min_size=1, max_size=12).map(lambda text: f"x{text}y")


def sampled(folder, rows, kind="causal", seed=0, **keys):
    path = write(folder / "rows.jsonl", rows)
    source = load_source(declare(kind, data={"train": str(path)}, **keys))
    return sample(source, Sampling("random", 1000, 1000, 1000), seed)


def encoder_of(data, template=None):
    tokenizer = tiny.make_tokenizer(None, "<s> $A", mask_token="<mask>")
    tokenizer.chat_template = template and template + OPEN
    config = transformers.LlamaConfig(vocab_size=len(tokenizer))
    return scorer_class(data.scoring).encoder_class(tokenizer, config, data.scoring)


def everything(data):
    return [*data.train, *data.dev, *data.test]


CALL = {"type": "function", "function": {"name": "f", "arguments": {"n": 7}}}
REPLIES = st.one_of(
    WORDS.map(lambda text: {"content": text}),
    WORDS.map(lambda text: {"content": f"<think>q{text}</think>{text}"}),
    WORDS.map(lambda text: {"content": text, "reasoning_content": f"q{text}"}),
    st.just({"content": "", "tool_calls": [CALL]}),
)


@settings(max_examples=25)
@given(
    st.lists(REPLIES, min_size=1, max_size=3),
    st.booleans(),
    st.sampled_from([PLAIN, FULL, FORGETFUL]),
)
def test_a_chat_is_what_its_template_renders_or_is_refused_by_its_line(
    tmp_path_factory, replies, has_tools, template
):
    pairs = ([{"role": "user", "content": "Hi"}, {"role": "assistant", **each}] for each in replies)
    odd = {"messages": [turn for pair in pairs for turn in pair], "tools": [CALL] * has_tools}
    rows = [
        {"messages": [{"from": "human", "value": n}, {"from": "gpt", "value": "a"}]}
        for n in "1234567"
    ]
    data = sampled(tmp_path_factory.mktemp("chat"), [*rows, odd], messages_column="messages")
    encoder, written = encoder_of(data, template), json.dumps(odd)
    has_keys = has_tools or "tool_calls" in written or "reasoning_content" in written
    if (has_keys and template != FULL) or ("<think>" in written and template == FORGETFUL):
        with pytest.raises(zobench.UsageError, match=r"rows.jsonl, line 8: .* leaves out"):
            encoded(encoder, everything(data))
        return
    (row,) = (r for r in encoded(encoder, everything(data)) if r.example.place.endswith("line 8"))
    theirs = encoder.tokenizer.apply_chat_template(odd["messages"], tools=odd["tools"] or None)
    assert row.tokens.tolist() == theirs["input_ids"]
    learned = encoder.tokenizer.decode(row.target.option)
    assert learned.count("<mask>") == len(replies) and "Hi" not in learned and "<s>" not in learned
    for reply in replies:
        assert reply["content"].removeprefix("<think>") in learned
        assert reply.get("reasoning_content", "") in learned
        assert ('"n": 7' in learned) >= ("tool_calls" in reply)


def test_formatted_text_has_real_markers_and_one_start(tmp_path):
    data = sampled(tmp_path, [{"text": f"<s>a{n}</s>b"} for n in range(8)], text_column="text")
    (row, *_), tokenizer = (encoder := encoder_of(data)).encode(data.train), encoder.tokenizer
    assert row.tokens.tolist() == tokenizer.encode(row.example.prompt, add_special_tokens=False)


@settings(max_examples=20)
@given(
    st.sampled_from(["Q {q} P {p} A", "P {p} Q {q} A"]),
    st.integers(20, 300),
    st.sampled_from(["causal", "masked"]),
)
def test_a_long_row_keeps_its_question(tmp_path_factory, template, length, kind):
    rows = [{"q": f"why{n}?", "p": "z " * length, "label": n % 2} for n in range(8)]
    keys = {
        "template": template + " {mask}" * (kind == "masked"),
        "label_words": ["terrible", "great"],
    }
    data = sampled(tmp_path_factory.mktemp("long"), rows, kind, max_length=40, **keys)
    encoder = encoder_of(data)
    for row in encoder.encode(data.train):
        assert len(row.tokens) <= 40
        assert re.search(r"Q why\d\?.* A", encoder.tokenizer.decode(row.tokens))


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, 9), min_size=30, max_size=60).filter(lambda n: len({*n}) > 6),
    st.integers(0, 9),
)
def test_our_splits_share_no_input_and_lose_no_row(tmp_path_factory, numbers, seed):
    rows = [{"text": f"t{n}", "label": at % 2} for at, n in enumerate(numbers)]
    keys = {"template": "{text}", "label_words": ["a", "b"]}
    try:
        data = sampled(tmp_path_factory.mktemp("split"), rows, seed=seed, **keys)
    except zobench.UsageError as error:
        assert "one input" in str(error)
        return
    parts = [{each.prompt for each in part} for part in (data.train, data.dev, data.test)]
    assert all(parts) and sum(map(len, parts)) == len({*numbers})
    assert len(everything(data)) == len(rows)


def test_unknown_text_is_refused_by_its_line(run, tmp_path):
    rows = [{"text": "a great film" + " ." * n, "label": n % 2} for n in range(12)]
    rows[6]["text"] = "ทีมฟุตบอลชนะการแข่งขัน"
    task = {"data": {"train": str(write(tmp_path / "r.jsonl", rows))}, "template": "{text} {mask}"}
    with pytest.raises(zobench.UsageError, match=r"line 7: .* unknown tokens"):
        run(tasks="t", task={"t": task | {"label_words": ["terrible", "great"]}})


def save_reciter(folder, reply):
    """A model that follows a colon with ``reply``, whose tokens must differ, and then ends."""
    tokenizer = tiny.make_tokenizer(None, "<s> $A")
    tokenizer.add_tokens(["<t>"], special_tokens=True)
    chain = [*tokenizer.encode(f":{reply}", add_special_tokens=False), tokenizer.eos_token_id]
    assert len({*chain}) == len(chain) <= 64
    sizes = {"hidden_size": 64, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.LlamaConfig(
        vocab_size=len(tokenizer), num_hidden_layers=1, eos_token_id=chain[-1], **sizes
    )
    model = transformers.LlamaForCausalLM(config).requires_grad_(False)
    for name, parameter in model.named_parameters():
        parameter.fill_("norm" in name)
    for axis, (token, following) in enumerate(zip(chain, chain[1:], strict=False)):  # noqa: RUF007
        model.model.embed_tokens.weight[token, axis] = model.lm_head.weight[following, axis] = 2
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


REWARD = """import signal, time
def expire(*_):
    raise TimeoutError
signal.signal(signal.SIGALRM, expire)
def score(text, row):
    signal.setitimer(signal.ITIMER_REAL, 0.001)
    try:
        time.sleep(5)
        raise AssertionError("its own time limit never fired")
    except TimeoutError:
        return text == row["gold"]
"""
LONG = "".join(map(chr, [*range(59, 91), *range(97, 123)]))[::-1]


@pytest.mark.parametrize("answer", ["Q\nZ 7", "Q<t>Z", "[Q,Z]", LONG])
@pytest.mark.parametrize(
    "key", [{"answer_column": "gold", "metric": "exact_match"}, {"max_new_tokens": 60}]
)
def test_a_perfect_model_gets_full_marks(run, tmp_path, answer, key):
    rows = [{"text": f"q{n}", "gold": f"{answer} "} for n in range(8)]
    (tmp_path / "reward.py").write_text(REWARD)
    task = {"data": {"train": str(write(tmp_path / "r.jsonl", rows))}, "template": "{text}:"} | key
    task |= {} if "metric" in key else {"reward": f"{tmp_path}/reward.py:score"}
    keys = {"model": save_reciter(tmp_path / "model", answer), "dtype": "float32", "batch_size": 1}
    handler = signal.getsignal(signal.SIGALRM)
    frame = run("opt", tasks="t", task={"t": task}, limit=int("<t>" in answer), **keys)
    signal.signal(signal.SIGALRM, handler)
    assert frame.test_score[0] == 1


@pytest.mark.parametrize(
    ("key", "cause"), [({"stop": ["Z"]}, "stop = "), ({"max_new_tokens": 1}, "max_new_tokens")]
)
def test_a_limit_that_would_cut_a_right_answer_is_refused(run, tmp_path, key, cause):
    path = write(tmp_path / "r.jsonl", [{"text": f"q{n}", "gold": "QZ7"} for n in range(8)])
    task = {"data": {"train": str(path)}, "template": "{text}:", "answer_column": "gold"} | key
    with pytest.raises(zobench.UsageError, match=rf"line \d: .*{cause}"):
        run("opt", tasks="t", task={"t": task}, model=save_reciter(tmp_path / "model", "Q"))


def test_an_export_starts_and_stops_as_its_run_did(run, tmp_path):
    path = write(tmp_path / "r.jsonl", [{"text": f"q{n}", "gold": "Q"} for n in range(8)])
    task = {"data": {"train": str(path)}, "template": "{text}:", "answer_column": "gold"}
    keys = {
        "model": save_reciter(tmp_path / "model", "Q\nZ7"),
        "dtype": "float32",
        "bos_token_id": 9,
    }
    assert run("opt", tasks="t", task={"t": task}, limit=1, **keys).test_score[0] == 1
    folder = zobench.export(tmp_path / "out", tmp_path / "export")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    ids = torch.tensor([tokenizer.encode("q:")])
    output = transformers.AutoModelForCausalLM.from_pretrained(folder).generate(
        ids, max_new_tokens=9
    )
    assert ids[0, 0] == 9 and tokenizer.decode(output[0, ids.shape[1] :]) == "Q\n"


def test_an_encoders_export_labels_texts_as_its_run_did(run, tmp_path):
    rows = [{"text": f"{'ab'[n % 2] * 3} {n}", "label": "xy"[n % 2]} for n in range(20)]
    task = {"data": {"train": str(write(tmp_path / "r.jsonl", rows))}, "template": "{text}"}
    task |= {"labels": ["x", "y"], "label_descriptions": ["aa", "bb"]}
    keys = {"model": str(tiny.save_encoder(tmp_path / "model")), "freeze_patterns": [], "lr": 1e-3}
    frame = run("laptop", tasks="t", task={"t": task}, save_predictions=True, **keys)
    folder = zobench.export(tmp_path / "out", tmp_path / "export")
    usage = json.loads((folder / "task.json").read_text())
    embed = transformers.pipeline("feature-extraction", str(folder))
    tested = [
        json.loads(line)
        for line in next(tmp_path.glob("out/predictions/*")).read_text().splitlines()
    ]
    states = torch.stack([torch.tensor(embed(each["input"])[0]).mean(0) for each in tested])
    cosines = torch.nn.functional.normalize(states) @ torch.tensor(usage["class_embeddings"]).T
    gold = torch.tensor([list(usage["classes"].values()).index(each["gold"][0]) for each in tested])
    loss = torch.nn.functional.cross_entropy(usage["cosine_scale"] * cosines, gold)
    assert loss == pytest.approx(frame.test_loss[frame.selected].item(), rel=1e-4)


@pytest.mark.parametrize(
    "keys", [{"lora_targets": "query,dense"}, {"freeze_patterns": "classifier.*"}]
)
def test_a_classifiers_adapter_is_the_merged_model(run, tmp_path, keys):
    peft = pytest.importorskip("peft")
    run(kind="classifier", trainable="lora", methods="adamw", lr=3e-3, **keys)
    merged, adapter = (
        zobench.export(tmp_path / "out", tmp_path / str(a), adapter=a) for a in (False, True)
    )
    load, ids = (
        transformers.AutoModelForSequenceClassification.from_pretrained,
        torch.tensor([[0, 9, 2]]),
    )
    base = load(zobench.models.locate.POCKET, num_labels=4)
    theirs = peft.PeftModel.from_pretrained(base, adapter).eval()(input_ids=ids).logits
    torch.testing.assert_close(theirs, load(merged)(ids).logits, atol=1e-4, rtol=1e-4)
