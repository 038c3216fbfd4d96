"""From a validated row to the example that a model sees."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from zobench.tasks.conversations import turns_and_tools
from zobench.tasks.example import Example, Piece
from zobench.tasks.hooks import HOOKS
from zobench.tasks.kinds import KINDS
from zobench.tasks.reward import WHOLE_ROW
from zobench.tasks.spec import TaskSpec
from zobench.tasks.template import Template
from zobench.tasks.text import is_unspaced


class Prompter:
    def __init__(self, spec: TaskSpec) -> None:
        self._spec = spec
        self._template, *self._second = map(Template, spec.templates)
        starts_line = KINDS[spec.kind].is_causal and spec.template.rstrip(" ").endswith("\n")
        self._space = "" if starts_line or not KINDS[spec.kind].has_head else " "
        before = spec.template.partition("{mask}")[0]
        self._has_own_space = before.endswith(" ")
        self.left_out_a_space = False
        """Before a word in a script that has none."""
        self._candidates = tuple(map(self._spaced, spec.candidates))

    def _spaced(self, text: str) -> str:
        if self._space and is_unspaced(text[0]) and not self._has_own_space:
            self.left_out_a_space = True
            return text
        return self._space + text

    def example(self, row: Mapping[str, Any], place: str = "") -> Example:
        example = self._example(row)
        if not self._spec.has_own_data:
            return replace(example, place=place)
        text = self._template.text(row) if not KINDS[self._spec.kind].has_mask else ""
        spans = self._template.spans(row, len(text) - len(text.lstrip()))
        return replace(example, place=place, spans=() if self._second or self._spec.hook else spans)

    def _example(self, row: Mapping[str, Any]) -> Example:
        spec = self._spec
        if spec.text_column:
            return Example((Piece(row[spec.text_column]),))
        if spec.messages_column:
            turns, tools = turns_and_tools(row[spec.messages_column])
            return Example((Piece("\n".join(turn[1] for turn in turns)),), turns=turns, tools=tools)
        if self._second:
            pair = (Piece(each.text(row).strip()) for each in (self._template, *self._second))
            return Example(tuple(pair), self._candidates, (row[spec.label_column],))
        if KINDS[spec.kind].has_mask:
            return Example(self._template.pieces(row), self._candidates, (row[spec.label_column],))
        # Trailing newlines stay; a trailing space belongs to the continuation's first token.
        prompt = self._template.text(row).lstrip().rstrip(" ")
        if spec.hook:
            return HOOKS[spec.hook].build(prompt, {**row, "label": row.get(spec.label_column)})
        if spec.reward:
            return Example((Piece(prompt),), row=row[WHOLE_ROW])
        if spec.answer_column:
            end = "\n" if spec.stop is None else "".join(spec.stop[:1])
            answers = row[spec.answer_column]
            target = self._spaced(answers[0])
            if spec.verbatim and (answers[0][0].isspace() or spec.metric == "token_accuracy"):
                target = self._template.text(row).lstrip()[len(prompt) :] + answers[0]
            return Example((Piece(prompt),), answers=answers, target=target + end)
        return Example((Piece(prompt),), self._candidates, (row[spec.label_column],))
