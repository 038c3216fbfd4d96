"""A prompt as the user's turn in a model's chat template, and an option as the start of a reply."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from zobench.errors import UsageError

_QUESTION, _REPLY = "Zquestion", "Zreply"
# Some templates print today's date, which would make a run's result depend on its day.
_TODAY = datetime(2025, 1, 1)
_CLOCK = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")


class ChatFrame:
    def __init__(self, tokenizer: Any) -> None:
        if not tokenizer.chat_template:
            raise UsageError(
                "This needs a chat, but the model's tokenizer has no chat template. Choose an "
                "instruction-tuned --model, or add its chat_template.jinja to the model's files."
            )
        self._tokenizer = tokenizer
        self.before, found, self.after = self._render(_QUESTION).partition(_QUESTION)
        if not found or _QUESTION in self.after:
            raise _unusable("it does not show the user's text exactly once")
        opened, _, closed = self._render(_QUESTION, _REPLY).rpartition(_REPLY)
        # Some templates put a space between the turn's marker and the reply.
        self._gap = " " if opened == f"{self.before}{_QUESTION}{self.after} " else ""
        self.markers = {
            added.content: token
            for token, added in tokenizer.added_tokens_decoder.items()
            if added.special or (added.content.strip() and added.content in opened + closed)
        }
        """The tokens that only the template may write, by their text."""
        longest_first = sorted(self.markers, key=len, reverse=True)
        self._marker = re.compile(f"({'|'.join(map(re.escape, longest_first)) or '(?!)'})")
        end = self._marker.match(closed.lstrip())
        self.end_of_turn = {self.markers[end[0]]} if end else set()

    def parts(self, prompt: str, option: str) -> tuple[str, str, str, str]:
        """The conversation as the template's start, the prompt, its end, and the reply."""
        whole = self._render(prompt)
        if not (whole.startswith(self.before) and whole.endswith(self.after)):
            raise _unusable(f"what it puts around {prompt[:40]!r} depends on that text")
        shown = whole[len(self.before) : len(whole) - len(self.after)]
        reply = option.strip(" ")
        return self.before, shown, self.after, self._gap + reply if reply else ""

    def conversation(self, turns: Sequence[tuple[str, str]]) -> tuple[str, list[tuple[int, int]]]:
        """Its text, and where each turn of the assistant lies, with the marker that ends it."""
        text = self._apply(turns)
        # A template may trim or change a turn, so what is around the turns is what to go by.
        blanked = [(role, _REPLY if role == "assistant" else said) for role, said in turns]
        around = [re.escape(part.strip()) for part in self._apply(blanked).split(_REPLY)]
        if not (found := re.fullmatch(r"\s*(.*?)\s*".join(around), text.strip(), re.S)):
            raise _unusable("what it puts around the assistant's turns depends on their text")
        spans, shift = [], len(text) - len(text.lstrip())
        for group in range(1, len(around)):
            start, end = (shift + at for at in found.span(group))
            rest = text[end:].lstrip()
            marker = self._marker.match(rest)
            spans.append((start, len(text) - len(rest) + marker.end() if marker else end))
        return text, spans

    def has_marker(self, text: str) -> bool:
        return bool(self._marker.search(text))

    def stretches(self, shown: str, reply: str) -> list[str | int]:
        """The conversation as the template's marker tokens and the plain text between them."""
        start, end = self._marker.split(self.before), self._marker.split(self.after)
        parts = [*start[:-1], start[-1] + shown + end[0], *end[1:]]
        parts[-1] += reply
        return [self.markers[part] if index % 2 else part for index, part in enumerate(parts)]

    def _render(self, prompt: str, reply: str | None = None) -> str:
        turns = [("user", prompt), *([("assistant", reply)] if reply else [])]
        return self._apply(turns, add_generation_prompt=reply is None)

    def _apply(self, turns: Sequence[tuple[str, str]], add_generation_prompt: bool = False) -> str:
        try:
            template = self._tokenizer.get_chat_template()
            return self._tokenizer.apply_chat_template(
                [{"role": role, "content": content} for role, content in turns],
                chat_template=_CLOCK.sub(lambda call: repr(_TODAY.strftime(call[2])), template),
                tokenize=False,
                add_generation_prompt=add_generation_prompt,
                enable_thinking=False,
            )
        except Exception as error:  # a template raises what it likes
            raise _unusable(f"{type(error).__name__}: {error}") from error


def _unusable(reason: str) -> UsageError:
    return UsageError(
        f"The model's chat template cannot be used ({reason}). Correct its chat_template.jinja, "
        "or set chat_template = false."
    )
