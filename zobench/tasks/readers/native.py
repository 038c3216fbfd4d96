"""The layouts that TREC, SQuAD and SuperGLUE are published in, as the Hub's flat rows."""

import re
from collections.abc import Iterator
from typing import Any

from zobench.errors import UsageError

Fields = dict[str, Any]
_TREC_LINE = re.compile(r"(?P<label>[A-Za-z]+):(?P<fine_label>\S+)\s(?P<text>.*)")


def trec_records(text: str, name: str) -> Iterator[tuple[int, Fields]]:
    for number, line in enumerate(text.split("\n"), 1):
        if match := _TREC_LINE.fullmatch(line.strip()):
            yield number, match.groupdict()
        elif line.strip():
            raise UsageError(
                f"{name}, line {number}: expected a line such as 'LOC:city Where is it ?'."
            )


def flatten(record: Fields, place: str) -> list[Fields]:
    """The rows in a record: itself, unless it is in one of the nested layouts."""
    passage = record.get("passage")
    if "title" in record and _holds_objects(record.get("paragraphs")):
        layout, rows = "SQuAD", _squad(record)
    elif isinstance(passage, dict) and "questions" in passage:
        layout, rows = "MultiRC", _multirc(passage)
    elif isinstance(passage, dict) and "qas" in record:
        layout, rows = "ReCoRD", _record(passage, record["qas"])
    elif isinstance(target := record.get("target"), dict) and "span1_index" in target:
        layout, rows = "WSC", _wsc(record)
    else:
        return [record]
    try:
        return list(rows)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
        raise UsageError(
            f"{place}: this looks like {layout}, but {cause}. Use a labelled file as published."
        ) from None


def _holds_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _squad(article: Fields) -> Iterator[Fields]:
    for paragraph in article["paragraphs"]:
        for question in paragraph["qas"]:
            yield {
                "title": article["title"],
                "context": paragraph["context"],
                "question": question["question"],
                "answers": {"text": [answer["text"] for answer in question["answers"]]},
            }


def _multirc(passage: Fields) -> Iterator[Fields]:
    for question in passage["questions"]:
        for answer in question["answers"]:
            yield {
                "paragraph": passage["text"],
                "question": question["question"],
                "answer": answer["text"],
                "label": answer["label"],
            }


def _wsc(record: Fields) -> Iterator[Fields]:
    """The download capitalises some nouns differently from the text; ``wsc.fixed`` does not."""
    text, target = record["text"], record["target"]
    noun = target["span1_text"]
    if noun not in text:
        from_noun = " ".join(text.split(" ")[int(target["span1_index"]) :])
        if match := re.search(re.escape(noun), f"{from_noun}\n{text}", re.IGNORECASE):
            noun = match[0]
    yield {**record, "span1_text": noun, "span2_text": target["span2_text"]}


def _record(passage: Fields, queries: list[Fields]) -> Iterator[Fields]:
    text = passage["text"]
    spans = sorted((int(span["start"]), int(span["end"])) for span in passage["entities"])
    # A span includes its end.
    entities = list(dict.fromkeys(text[start : end + 1] for start, end in spans))
    for query in queries:
        yield {
            "passage": text,
            "query": query["query"],
            "entities": entities,
            # Sorted as on the Hub, because the first is the one trained on.
            "answers": sorted({answer["text"] for answer in query["answers"]}),
        }
