"""Recognising what a data file holds, and declaring the task that reads it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zobench.errors import UsageError, unknown
from zobench.tasks.kinds import label_key
from zobench.tasks.readers.formats import read_file, stem_and_extension
from zobench.tasks.readers.table import column_key, find_column
from zobench.tasks.reward import OPTIONAL, WHOLE_ROW
from zobench.tasks.spec import DataSpec
from zobench.tasks.text import decode, read_bytes

_CHATS = ("messages", "conversations", "conversation")
_TEXTS = ("text", "sentence", "content", "review", "document", "question", "input")
_LABELS = ("label", "labels", "class", "category", "sentiment", "intent", "topic", "target")
_PAIRS = (("premise", "hypothesis"), ("sentence1", "sentence2"), ("question1", "question2"))
_REPLIES = (
    *(("instruction", "output"), ("instruction", "response"), ("prompt", "completion")),
    *(("prompt", "response"), ("question", "answer"), ("input", "output")),
)
_KNOWN = (*_CHATS, *_TEXTS, *_LABELS, *(name for pair in _PAIRS + _REPLIES for name in pair))
_MOST_CLASSES = 1000
# A separator that no text holds, so that each line is one cell.
_LINES = {"column_names": ["text"], "delimiter": "\x1f", "quoted": False}


@dataclass(frozen=True)
class Layout:
    description: str
    task: dict[str, Any]
    """The task's keys, as in a suite file."""
    rows: int
    characters: float
    """In an average row."""

    @property
    def has_classes(self) -> bool:
        return "labels" in self.task


class _File:
    def __init__(self, path: Path, options: dict[str, Any], named: Sequence[str]) -> None:
        self.path, self.options = path, options
        if stem_and_extension(path)[1] == ".txt" and not (named or "column_names" in options):
            first = decode(read_bytes(path), str(path), options.get("encoding")).partition("\n")[0]
            cells = map(column_key, re.split("[,\t;|]", first))
            if not (first.lstrip(" [").startswith("{") or len({*cells} & {*_KNOWN}) > 1):
                self.options = _LINES | options
        # Each known name counts towards a line being the header.
        wanted = {name: (name, OPTIONAL) for name in (*_KNOWN, *named)} | {WHOLE_ROW: ()}
        self._table = read_file(path, wanted, DataSpec.model_validate(self.options))
        self._rows: list[dict[str, Any]] = self._table.columns.get(WHOLE_ROW, [])
        if len(self._rows) < 10:
            raise UsageError(f"{path} has {len(self._rows)} rows. Training needs ten at least.")
        self.columns = list(dict.fromkeys(name for row in self._rows for name in row))

    def find(self, *choices: str) -> str | None:
        at = find_column(choices, self.columns, str(self.path))
        return None if at is None else self.columns[at]

    def require(self, name: str, flag: str) -> str:
        if (found := self.find(name)) is None:
            raise unknown(f"column for {flag}", name, self.columns)
        return found

    def pair(self, pairs: Sequence[tuple[str, str]]) -> list[str]:
        found = ([self.find(name) for name in pair] for pair in pairs)
        return next(([*filter(None, pair)] for pair in found if all(pair)), [])

    def values(self, column: str) -> list[Any]:
        return [row.get(column) for row in self._rows]

    def classes(self, column: str) -> list[str]:
        """Empty if the column has too many values to be a label."""
        if names := self._table.label_names.get(column_key(column)):
            return names
        spelled = (str(value).strip() for value in self.values(column) if value is not None)
        distinct = {label_key(each): each for each in reversed(dict.fromkeys(spelled)) if each}
        if len(distinct) > min(len(self._rows) / 2, _MOST_CLASSES):
            return []
        return [
            distinct[key] for key in sorted(distinct, key=lambda k: (k.isdigit() and len(k), k))
        ]

    def layout(self, what: str, used: Sequence[str], **task: Any) -> Layout:
        description = f"{what} ({', '.join(used)})"
        if unused := [name for name in self.columns if name not in used]:
            description += f"; not used: {', '.join(unused)}"
        size = sum(len(str(value)) for column in used for value in self.values(column))
        task |= {"data": {"train": str(self.path), **self.options}, "verbatim": True}
        return Layout(description, task, len(self._rows), size / len(self._rows))


def recognise(path: Path, options: dict[str, Any], text: str | None, label: str | None) -> Layout:
    """``options`` are the task's `data` keys. ``text`` and ``label`` name columns, if given."""
    file = _File(path, options, [name for name in (text, label) if name])
    texts = [file.require(text, "--text-column")] if text else []
    label = label and file.require(label, "--label-column")
    if not (text or label):
        if chats := file.find(*_CHATS):
            used = [chats, *filter(None, map(file.find, ("system", "tools", "functions")))]
            return file.layout("chats", used, messages_column=chats)
        if (pair := file.pair(_REPLIES)) and not file.find(*_LABELS[:2]):
            return _prompts(file, *pair)
    labels = [label] if label else [*filter(None, map(file.find, _LABELS))]
    texts = texts or file.pair(_PAIRS) or [*filter(None, map(file.find, _TEXTS))]
    texts = [name for name in texts if name not in labels]
    others = [name for name in file.columns if name not in (*texts, *labels)]
    if not (text or labels) and len(file.columns) > 1:
        labels = [name for name in others if len(file.classes(name)) > 1]
        if labels and len(file.columns) > 2:
            raise _ambiguous(file, "which column is the label, if any", labels[0], texts)
    texts = texts or [name for name in others if name not in labels]
    if len(labels) > 1 or not (len(texts) == 1 or texts == file.pair(_PAIRS) != []):
        raise _ambiguous(file, "which columns to use", labels[0] if labels else None, texts)
    if not labels:
        return file.layout("plain text", texts, text_column="text", columns={"text": texts})
    if not (classes := file.classes(labels[0])):
        if label and len(texts) == 1:
            return _prompts(file, texts[0], label)
        raise _ambiguous(
            file, f"whether {labels[0]} has classes, as few values repeat", labels[0], texts
        )
    may_lack_header = "column_names" not in options and not file.find(*_KNOWN)
    if may_lack_header and label_key(labels[0]) in map(label_key, classes):
        names = [
            "label" if name == labels[0] else f"column {n}" for n, name in enumerate(file.columns)
        ]
        return recognise(path, options | {"column_names": names}, None, None)
    # A full stop after a label makes no new class.
    bare = {label_key(name): name for name in classes}
    aliases = {
        n: bare[key]
        for n in classes
        if (key := label_key(n.rstrip(".,;"))) in bare and n != bare[key]
    }
    if len(classes := [name for name in classes if name not in aliases]) < 2:
        raise UsageError(f"All rows of {path} have the label {classes[0]!r}. Add rows of another.")
    fields = dict(zip(("text", "second"), ([name] for name in texts), strict=False))
    return file.layout(
        f"texts in {len(classes)} classes",
        [*texts, labels[0]],
        template="{sep}".join(f"{{{field}}}" for field in fields),
        columns=fields | {"label": labels},
        labels=classes,
        label_aliases=aliases,
    )


def _prompts(file: _File, prompt: str, reply: str) -> Layout:
    """Alpaca's rows may have an input, which follows the instruction."""
    columns, template = {"prompt": [prompt], "reply": [reply]}, "{prompt}"
    if column_key(prompt) == "instruction" and (more := file.find("input", "context")):
        columns, template = columns | {"more": [more]}, "{prompt}{more|paragraph}"
    for name in filter(None, map(file.find, ("system", "history"))):
        if any(file.values(name)):
            raise UsageError(
                f"The column {name!r} of {file.path} has no place in a prompt and its reply. Write "
                "the rows as chats, in a column called messages, or remove that column."
            )
    task = {"template": template, "answer_column": "reply", "metric": "token_accuracy"}
    used = [name for (name,) in columns.values()]
    return file.layout("prompts and replies", used, columns=columns, **task)


def _ambiguous(file: _File, what: str, label: str | None, texts: Sequence[str]) -> UsageError:
    text = max(texts or file.columns, key=lambda name: len(str(file.values(name)[:100])))
    labelled = f" --label-column {label!r}" if label else ""
    return UsageError(
        f"Cannot tell {what}. {file.path} has {', '.join(file.columns)}. Name them, as in "
        f"--text-column {text!r}{labelled}. A text column alone is trained as plain text, and a "
        "label column of free text as the reply to it."
    )
