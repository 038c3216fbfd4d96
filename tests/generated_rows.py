"""Made-up rows in the Hub's schemas, so that every built-in task can run without its data."""

import json
import random

_TEXT = "the film was a long quiet river and nobody in town knew why it ended there"


def _rows(text, label):
    """One row of each task, from a maker of sentences and a maker of class numbers."""
    pair = {"premise": text(), "hypothesis": text()}
    passage, answer = f"{text()} {text()}", text().split()[1]
    return {
        "sst2": {"sentence": text(), "label": label(2)},
        "sst5": {"text": text(), "label": label(5)},
        "trec": {"text": text(), "coarse_label": label(6)},
        **{task: pair | {"label": label(3)} for task in ("snli", "mnli", "cb")},
        "rte": pair | {"label": label(2)},
        "boolq": {"passage": passage, "question": text()[:-1], "label": label(2)},
        "wic": {"word": answer, "sentence1": text(), "sentence2": text(), "label": label(2)},
        "multirc": {"paragraph": passage, "question": text(), "answer": answer, "label": label(2)},
        "wsc": {"text": passage, "span1_text": answer, "span2_text": "It", "label": label(2)},
        "copa": {"premise": text(), "choice1": text(), "choice2": text(), "label": label(2)}
        | {"question": ("cause", "effect")[label(2)]},
        "record": {"passage": f"{text()}\n@highlight\n{text()}", "query": f"@placeholder {text()}"}
        | {"entities": ["Ada", "Bo Li"], "answers": [("Ada", "Bo Li")[label(2)]]},
        "squad": {"title": answer, "context": passage, "question": text()}
        | {"answers": {"text": [answer], "answer_start": [0]}},
        "drop": {"passage": passage, "question": text(), "answers_spans": {"spans": [answer]}},
    }


def write_generated_rows(folder, count=36):
    """Fill a folder for --data-dir."""
    generator = random.Random(0)

    def text():
        return " ".join(generator.sample(_TEXT.split(), generator.randint(3, 9))).capitalize() + "."

    for split in ("train", "validation"):
        rows = [_rows(text, lambda classes, n=n: n % classes) for n in range(count)]
        for task in rows[0]:
            (folder / task).mkdir(parents=True, exist_ok=True)
            lines = [json.dumps(row[task]) + "\n" for row in rows]
            (folder / task / f"{split}.jsonl").write_text("".join(lines))
    return folder
