"""Plain language modelling on whole texts, or on the assistant's turns of conversations."""

import json
import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from zobench.models.fast.packing import on_device
from zobench.models.scoring.causal import CausalScorer, option_request, targets_of
from zobench.models.scoring.causal_encoding import CausalEncoder
from zobench.models.scoring.chat import ChatFrame
from zobench.models.scoring.encoding import (
    Continuation,
    Row,
    join,
    largest_cap,
    quote,
    without_middle,
)
from zobench.models.scoring.scorer import Batch, Prediction
from zobench.tasks.example import Example


class TextEncoder(CausalEncoder):
    """A prompt with an answer is tokenised as for generation."""

    def _adapt(self, config: Any, bos_token_id: int | None, chat_template: bool) -> None:
        super()._adapt(config, bos_token_id, chat_template and self.scoring.stop is not None)

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        if self.scoring.stop is not None:
            return super().encode(examples)
        ids = self._tokenise(example.prompt for example in examples if not example.turns)
        chat = ChatFrame(self.tokenizer) if any(example.turns for example in examples) else None
        rows = []
        for example in examples:
            if chat:
                tokens, scored = self._conversation(chat, example)
            else:
                tokens = join(self._opening, self._unopened(ids[example.prompt]))
                scored = np.arange(1, len(tokens))
            if not len(scored):
                raise self._refuse(f"{quote(example.prompt)} has no token to predict. Remove it.")
            is_cut = len(tokens) > self.max_length
            if chat and scored[0] > (
                room := self.max_length - min(len(scored), self.max_length // 2)
            ):
                tokens, scored = self._with_room(chat, example, room)
            kept, scored = tokens[: self.max_length], scored[scored < self.max_length]
            target = Continuation(kept[: scored[-1]], kept[scored], scored - 1)
            rows.append(Row(example, kept, target=target, is_cut=is_cut))
        return rows

    def _with_room(
        self, chat: ChatFrame, example: Example, room: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The turns before the first reply lose their middles, until it starts within ``room``."""
        longest, self.cut_a_middle = max(len(turn[1]) for turn in example.turns), True
        cap = largest_cap(longest, lambda cap: self._conversation(chat, example, cap)[1][0] <= room)
        tokens, scored = self._conversation(chat, example, cap)
        if not cap or scored[0] >= self.max_length:
            raise self._refuse(
                f"the chat template's own text leaves no room within {self.max_length} tokens. "
                "Raise max_length as far as the model allows."
            )
        return tokens, scored

    def _conversation(
        self, chat: ChatFrame, example: Example, cap: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its tokens, and the positions of those that the assistant writes."""
        turns = [
            {"role": role, "content": content, **(json.loads(more[0]) if more else {})}
            for role, content, *more in example.turns
        ]
        if marker := chat.frames_turns(example.prompt):
            raise self._refuse(
                f"a turn holds {marker}, a special token that only the chat template may write. "
                "Remove it."
            )
        for turn in takewhile(
            lambda turn: turn["role"] != "assistant", turns if cap is not None else ()
        ):
            turn["content"] = "".join(without_middle(turn["content"], cap or 0))
        text, spans = chat.conversation(turns, json.loads(example.tools or "null"))
        options = {"add_special_tokens": False, "return_offsets_mapping": True, "verbose": False}
        encoded = self.tokenizer(text, split_special_tokens=False, **options)
        tokens = np.array(encoded["input_ids"], dtype=np.int32)
        self._require_embeddings(tokens)
        if not self._unknown.isdisjoint(encoded["input_ids"]):
            self._tokenise(turn["content"] for turn in turns)  # which refuses unknown text
        starts, ends = np.array(encoded["offset_mapping"]).T
        is_scored = np.zeros(len(tokens), bool)
        for start, end in spans:
            is_scored |= (ends > start) & (starts < end)
        return tokens, 1 + np.flatnonzero(is_scored[1:])


class TextScorer(CausalScorer):
    """A row's prediction is how many of its scored tokens the model ranks first."""

    encoder_class = TextEncoder

    @torch.no_grad()
    def error(self, batch: Batch) -> float:
        measured = [self._measure(part, True, True) for part in batch.micro_batches]
        if any(total.isnan() for total, _ in measured):
            return math.nan
        return 1 - sum(int(right) for _, each in measured for right in each) / batch.weight

    def score_of(self, row: Row, prediction: Prediction) -> float:
        return int(prediction) / self._weight([row])

    def _measure(
        self, rows: Sequence[Row], loss: bool, score: bool
    ) -> tuple[Tensor, list[Prediction]]:
        sums, right = [], list[Prediction]()
        for some in self._passes(targets_of(rows)):
            logits = self.forward.prepare(*option_request(some))().float()
            wanted = np.concatenate([each.option for each in some], dtype=np.int64)
            labels = on_device(wanted, self.forward.device)
            sums.append(cross_entropy(logits, labels, reduction="sum"))
            hits = (logits.argmax(1) == labels).cpu().split([len(each.option) for each in some])
            right += [int(each.sum()) for each in hits]
        return torch.stack(sums).sum(), right

    def _score(self, rows: Sequence[Row], predictions: Sequence[Prediction]) -> float:
        return sum(map(int, predictions)) / self._weight(rows)
