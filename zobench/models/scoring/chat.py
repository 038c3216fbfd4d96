"""A prompt as the user's turn in a model's chat template, and an option as the start of a reply."""

import json
import re
from contextlib import suppress
from datetime import datetime
from typing import Any

from zobench.errors import UsageError

_QUESTION, _REPLY = "Zquestion", "Zreply"
# Some templates print today's date, which would make a run's result depend on its day.
_TODAY = datetime(2025, 1, 1)
_CLOCK = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")


Turn = dict[str, Any]
_BLANK = {"role": "assistant", "content": _REPLY}
_LEARNED = {"tool_calls", "function_call", "reasoning", "reasoning_content", "thinking", "refusal"}
"""A turn's other keys, such as ids, are the template's to show or not."""


class _Rejected(UsageError):
    """The template raised."""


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
        around = self.before + closed + (tokenizer.eos_token or "")
        specials = (
            each.content for each in tokenizer.added_tokens_decoder.values() if each.special
        )
        self._framing = [each for each in specials if each in around]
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

    def conversation(self, turns: list[Turn], tools: Any) -> tuple[str, list[tuple[int, int]]]:
        """Its text, and where each turn to be learned lies, with the marker that ends it."""
        text = self._apply(turns, tools)
        self._require_all_shown(text, turns, tools)
        spans = self._between_other_turns(text, turns, tools) or self._after_history(
            text, turns, tools
        )
        replies = [turn for turn in turns if turn["role"] == "assistant"]
        if len(spans) != len(replies):
            raise UsageError(
                "The model's chat template does not show where the assistant's turns of this "
                "chat begin. Split it into chats of one reply, or remove it."
            )
        return text, [
            span for span, turn in zip(spans, replies, strict=True) if turn.get("weight") != 0
        ]

    def _between_other_turns(
        self, text: str, turns: list[Turn], tools: Any
    ) -> list[tuple[int, int]]:
        """A template may trim or change a turn, so what is around the turns is what to go by."""
        blanked = [_BLANK if turn["role"] == "assistant" else turn for turn in turns]
        try:
            around = [re.escape(part.strip()) for part in self._apply(blanked, tools).split(_REPLY)]
        except _Rejected:  # a tool's answer may need its call
            return []
        if not (found := re.fullmatch(r"\s*(.*?)\s*".join(around), text.strip(), re.S)):
            return []
        spans, shift = [], len(text) - len(text.lstrip())
        for group in range(1, len(around)):
            start, end = (shift + at for at in found.span(group))
            rest = text[end:].lstrip()
            marker = self._marker.match(rest)
            spans.append((start, len(text) - len(rest) + marker.end() if marker else end))
        return spans

    def _after_history(self, text: str, turns: list[Turn], tools: Any) -> list[tuple[int, int]]:
        """For templates that wrap a reply by what it holds, such as reasoning or a call."""
        spans, ends = (
            [],
            [each for each, token in self.markers.items() if token in self.end_of_turn],
        )
        for at in (at for at, turn in enumerate(turns) if turn["role"] == "assistant"):
            opened = self._apply([*turns[:at], _BLANK], tools).partition(_REPLY)[0]
            start, whole = (
                _shared(text, opened),
                self._apply(turns[: at + 1], tools).rstrip(),
            )
            stops = [text.index(end, start) + len(end) for end in ends if end in text[start:]]
            stops += [len(whole)] if text.startswith(whole) else []
            if stops and start >= _shared(opened, self._apply(turns[:at], tools)):
                spans.append((start, min(stops)))
        return spans

    def _require_all_shown(self, text: str, turns: list[Turn], tools: Any) -> None:
        def refusal(what: str) -> UsageError:
            return UsageError(
                f"The model's chat template leaves out {what}, so it would not be learned. Remove "
                "that from the row, or choose a --model whose template shows it."
            )

        if tools and self._apply(turns, None) == text:
            raise refusal("the tools")
        for at, turn in enumerate(turns):
            for key in turn.keys() & _LEARNED:
                without = {name: value for name, value in turn.items() if name != key}
                with suppress(_Rejected):
                    if (
                        turn[key]
                        and self._apply([*turns[:at], without, *turns[at + 1 :]], tools) == text
                    ):
                        raise refusal(f"the {key} of turn {at + 1}")
            for line in re.split(r"\n|</?think>", turn["content"]):
                # A tool's answer may be written as JSON.
                spellings = (line, *(json.dumps(line, ensure_ascii=a)[1:-1] for a in (True, False)))
                if not any(each.strip() in text for each in spellings):
                    raise refusal(f"{line.strip()[:40]!r} in turn {at + 1}")

    def frames_turns(self, text: str) -> str | None:
        """A special token in it that opens or ends turns, if there is one."""
        return next((marker for marker in self._framing if marker in text), None)

    def has_marker(self, text: str) -> bool:
        return bool(self._marker.search(text))

    def stretches(self, shown: str, reply: str) -> list[str | int]:
        """The conversation as the template's marker tokens and the plain text between them."""
        start, end = self._marker.split(self.before), self._marker.split(self.after)
        parts = [*start[:-1], start[-1] + shown + end[0], *end[1:]]
        parts[-1] += reply
        return [self.markers[part] if index % 2 else part for index, part in enumerate(parts)]

    def _render(self, prompt: str, reply: str | None = None) -> str:
        turns = [{"role": "user", "content": prompt}, *([_BLANK] if reply else [])]
        try:
            return self._apply(turns, None, add_generation_prompt=reply is None)
        except _Rejected as error:
            raise _unusable(str(error.__cause__)) from error

    def _apply(self, turns: list[Turn], tools: Any, add_generation_prompt: bool = False) -> str:
        try:
            template = self._tokenizer.get_chat_template(tools=tools)
            return self._tokenizer.apply_chat_template(
                turns,
                tools=tools,
                chat_template=_CLOCK.sub(lambda call: repr(_TODAY.strftime(call[2])), template),
                tokenize=False,
                add_generation_prompt=add_generation_prompt,
                enable_thinking=False,
            )
        except Exception as error:  # a template raises what it likes
            raise _Rejected(
                f"The model's chat template rejects this chat ({type(error).__name__}: {error}). "
                "Correct or remove the row."
            ) from error


def _shared(first: str, second: str) -> int:
    """The length of their common start."""
    pairs = enumerate(zip(first, second, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(first), len(second)))


def _unusable(reason: str) -> UsageError:
    return UsageError(
        f"The model's chat template cannot be used ({reason}). Correct its chat_template.jinja, "
        "or choose another --model."
    )
