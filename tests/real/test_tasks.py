"""Rewards, texts, chats and classifiers on pretrained models, against plain transformers."""

import pytest

import zobench
from tests.training import test_other_tasks as tiny

own = tiny.own
QUESTIONS = {
    "What is the capital of France?": "Paris.",
    "Name a fruit.\n\nOne is enough.": "An apple, or a pear.",
    "Wie heißt das auf 日本語?": "知りません。",
    "What is two and two?": "4",
}


@pytest.fixture
def llama(pretrained):
    return pretrained("causal").folder


def test_a_reward(own, llama):
    model, tokenizer = tiny.stock(llama, dtype="float32")
    rewards = [
        row["weight"] * len(text.partition(".")[0].strip()) - 3
        for row in tiny.ROWS
        for text in [tiny.generated(model, tokenizer, row["text"], 6)]
    ]
    frame = own(tiny.ROWS, tiny.REWARD | {"stop": ["."]}, limit=0, methods="es")
    assert frame.test_score[0] == pytest.approx(sum(rewards) / 8) and len(set(rewards)) > 2


def test_exact_match(own, llama):
    model, tokenizer = tiny.stock(llama, dtype="float32")
    prompts = ["1.\n2.\n3.", "Monday\nTuesday", "a = 1\nb = 2", "The capital of France is"]
    said = [tiny.generated(model, tokenizer, text, 6).strip() for text in prompts]
    gold = [*said[:3], said[3].replace("Paris", "France")]
    rows = [{"text": text, "gold": answer} for text, answer in zip(prompts, gold, strict=True)]
    task = {"template": "{text}", "answer_column": "gold", "max_new_tokens": 6, "stop": []}
    frame = own(rows, task | {"metric": "exact_match"}, limit=0, batch_size=2)
    assert frame.test_score[0] == 0.75 and any("\n" in text for text in said)


def test_plain_text(own, llama):
    model, tokenizer = tiny.stock(llama, dtype="float32")
    frame = own(tiny.ROWS, {"text_column": "text"}, limit=0)
    labelled = [(ids, ids) for ids in tokenizer(tiny.TEXTS).input_ids]
    assert (frame.test_loss[0], frame.test_score[0]) == tiny.token_figures(model, labelled)


def test_a_chat(own, llama):
    (model, tokenizer), rows, labelled = tiny.stock(llama, dtype="float32"), [], []
    for question, answer in QUESTIONS.items():
        chat = [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
        prompt = tokenizer.apply_chat_template(chat[:1], add_generation_prompt=True, tokenize=False)
        asked, said = tokenizer.encode(prompt), [*tokenizer.encode(answer), tokenizer.eos_token_id]
        rows.append({"chat": chat})
        labelled.append((asked + said, [-100] * len(asked) + said))
    frame = own(rows, {"messages_column": "chat"}, limit=0, batch_size=2)
    assert (frame.test_loss[0], frame.test_score[0]) == tiny.token_figures(model, labelled)


@pytest.mark.parametrize("kind", ["masked", "causal"])
def test_a_classifier(own, pretrained, tmp_path, kind):
    keys = {"kind": "classifier", "model": str(pretrained(kind).folder), "evaluations": 1}
    best = own(tiny.PAIRS, tiny.PAIR, limit=1, lr=1e-6, **keys).query("selected").iloc[0]
    folder = zobench.export(tmp_path / "out", tmp_path / "model")
    model, tokenizer = tiny.stock(folder, "AutoModelForSequenceClassification")
    assert (best.test_loss, best.test_score) == tiny.classified(model, tokenizer)
