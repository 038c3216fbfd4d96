"""Plain language modelling on whole texts, or on the assistant's turns of conversations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from zobench.models.fast.packing import on_device
from zobench.models.scoring.causal import CausalScorer, option_request, targets_of
from zobench.models.scoring.causal_encoding import CausalEncoder
from zobench.models.scoring.chat import ChatFrame
from zobench.models.scoring.encoding import Continuation, Row, join, quote
from zobench.models.scoring.scorer import Batch, Prediction
from zobench.tasks.example import Example


class TextEncoder(CausalEncoder):
    truncation_side = "end"

    def _adapt(self, config: Any, bos_token_id: int | None, chat_template: bool) -> None:
        super()._adapt(config, bos_token_id, chat_template=False)

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        ids = self._tokenise(example.prompt for example in examples if not example.turns)
        chat = ChatFrame(self.tokenizer) if any(example.turns for example in examples) else None
        rows = []
        for example in examples:
            if chat:
                tokens, scored = self._conversation(chat, example)
            else:
                tokens = join(self._opening, ids[example.prompt])
                scored = np.arange(1, len(tokens))
            if not len(scored):
                raise self._refuse(f"{quote(example.prompt)} has no token to predict. Remove it.")
            # A long first turn gives way, or nothing would be left to score.
            start = max(scored[0] - self.max_length // 2, 0) * (scored[0] >= self.max_length)
            kept = tokens[start : start + self.max_length]
            scored = scored[scored < start + self.max_length] - start
            target = Continuation(kept[: scored[-1]], kept[scored], scored - 1)
            rows.append(Row(example, kept, target=target, is_cut=len(kept) < len(tokens)))
        return rows

    def _conversation(self, chat: ChatFrame, example: Example) -> tuple[np.ndarray, np.ndarray]:
        """Its tokens, and the positions of those that the assistant writes."""
        if marked := [content for _, content in example.turns if chat.has_marker(content)]:
            raise self._refuse(f"{quote(marked[0])} holds one of the model's special tokens.")
        text, spans = chat.conversation(example.turns)
        options = {"add_special_tokens": False, "return_offsets_mapping": True, "verbose": False}
        encoded = self.tokenizer(text, split_special_tokens=False, **options)
        tokens = np.array(encoded["input_ids"], dtype=np.int32)
        self._require_embeddings(tokens)
        starts, ends = np.array(encoded["offset_mapping"]).T
        is_scored = np.any([(ends > start) & (starts < end) for start, end in spans], axis=0)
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
