"""Greedy generation of answers, and the tokens at which they end."""

import functools
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import GenerationConfig, StoppingCriteriaList

from zobench.kernels.matmul import true_float32
from zobench.models.agreement import agree, is_sound
from zobench.models.fast.forward import Forward
from zobench.models.fast.packing import on_device, pad
from zobench.models.fast.self_check import GENERATION_SHORTCUTS, Request, narrowed, stock_outputs
from zobench.models.internals import quiet_transformers

_CHECKED_TOKENS = 3
Ends = Callable[[list[int]], bool]
"""Whether an answer is whole with these tokens."""


class Answer(NamedTuple):
    text: str
    tokens: int
    """How many were generated for it, with the one that ended it."""


def generate(
    forward: Forward,
    tokenizer: Any,
    prompts: Sequence[np.ndarray],
    max_new_tokens: int,
    stops: Collection[int],
    stop_texts: Sequence[str] | None = None,
    examples: Sequence[int] | None = None,
    keeps_markers: bool = False,
) -> list[Answer]:
    """Continue each prompt up to one of the tokens ``stops``, or to one of ``stop_texts``.

    Without ``stop_texts``, a token among ``stops`` may hold text before its line break.
    """
    as_written = {"clean_up_tokenization_spaces": False} if keeps_markers else {}
    decode = partial(tokenizer.decode, skip_special_tokens=not keeps_markers, **as_written)

    def has_ended(tokens: list[int]) -> bool:
        text = decode(tokens) if stop_texts else ""
        return tokens[-1] in stops or any(stop in text for stop in stop_texts or ())

    if forward.shortcuts.cached_generation:
        by_text = has_ended if stop_texts else None
        continued: list[list[int]] = []
        for some in _batches(forward, prompts):
            if forward.trace and examples:
                forward.trace.expect_rows(
                    on_device(np.array(examples[len(continued) :][: len(some)]), forward.device)
                )
            found = _with_cache(forward.module, some, max_new_tokens, stops, ends=by_text)
            continued += found.sequences[:, max(map(len, some)) :].tolist()
    else:
        continued = _without_cache(
            forward, prompts, max_new_tokens, has_ended, examples or [0] * len(prompts)
        )
    answers = []
    for tokens in continued:
        count = next((n for n in range(1, len(tokens)) if has_ended(tokens[:n])), len(tokens))
        text = decode(tokens[: count - (tokens[count - 1] in stops)])
        if stop_texts is None:
            # Together, since the bytes of one character can lie in several tokens.
            stopped = decode(tokens[:count])
            if stopped.count("\n") > text.count("\n"):
                text = "\n".join(stopped.split("\n")[: text.count("\n") + 1])
        end = min((text.index(stop) for stop in stop_texts or () if stop in text), default=None)
        answers.append(Answer(text[:end].strip(), count))
    return answers


@torch.no_grad()
def checked_generation(forward: Forward, prompts: Sequence[np.ndarray], limit: int) -> Forward:
    """``forward`` with those shortcuts of generation that hold for these prompts.

    Logits are compared, not words: rounding may break a near tie either way.
    """
    steps = min(limit, _CHECKED_TOKENS)

    def holds(trial: Forward) -> bool:
        for prompt, logits in zip(prompts, first_steps(trial, prompts, steps), strict=True):
            # One call for each token, since a model may treat all of a longer text differently.
            text = np.concatenate([prompt, logits.argmax(1).cpu().numpy()])
            texts = [text[: len(prompt) + step] for step in (0, steps - 1)]
            ends = (np.arange(2), np.array([len(each) - 1 for each in texts]))
            stock = torch.cat(stock_outputs(forward, Request(texts, ends)))
            if is_sound(stock) and not agree(logits[[0, -1]], stock, forward.module.dtype):
                return False
        return True

    names = [name for name in GENERATION_SHORTCUTS if name not in forward.dropped]
    with true_float32(), quiet_transformers():
        return narrowed(forward, names, holds)


def first_steps(forward: Forward, prompts: Sequence[np.ndarray], steps: int) -> list[Tensor]:
    """For each prompt, the logits from which cached generation chooses its first tokens."""
    return [
        logits
        for some in _batches(forward, prompts)
        for logits in torch.stack(_with_cache(forward.module, some, steps, (), True).logits, dim=1)
    ]


def _batches(forward: Forward, prompts: Sequence[np.ndarray]) -> list[Sequence[np.ndarray]]:
    return [prompts] if forward.shortcuts.batched_generation else [[each] for each in prompts]


def _with_cache(
    module: Any,
    prompts: Sequence[np.ndarray],
    max_new_tokens: int,
    stops: Collection[int],
    keep_logits: bool = False,
    ends: Ends | None = None,
) -> Any:
    # Any id can pad, as the mask hides it. Reversing twice puts the padding on the left.
    filler = min(stops, default=0)
    ids, real = pad([prompt[::-1] for prompt in prompts], filler)
    greedy = GenerationConfig(
        do_sample=False,
        use_cache=True,
        max_new_tokens=max_new_tokens,
        eos_token_id=sorted(stops) or None,
        pad_token_id=filler,
        return_dict_in_generate=True,
        output_logits=keep_logits,
    )

    def have_ended(sequences: Tensor, *_: Any, **__: Any) -> Tensor:
        assert ends is not None
        return torch.tensor(list(map(ends, sequences[:, ids.shape[1] :].tolist()))).to(
            module.device
        )

    # Otherwise the checkpoint's own penalties and beams would fill the fields left unset here.
    own, module.generation_config = module.generation_config, greedy
    try:
        with quiet_transformers():
            return module.generate(
                input_ids=on_device(ids[:, ::-1].copy(), module.device),
                attention_mask=on_device(real[:, ::-1].astype(np.int64), module.device),
                stopping_criteria=StoppingCriteriaList([have_ended] if ends else []),
            )
    finally:
        module.generation_config = own


def _without_cache(
    forward: Forward,
    prompts: Sequence[np.ndarray],
    max_new_tokens: int,
    ends: Ends,
    examples: Sequence[int],
) -> list[list[int]]:
    answers: list[list[int]] = [[] for _ in prompts]
    going = list(range(len(prompts)))
    while going:
        texts = [np.array([*prompts[index], *answers[index]]) for index in going]
        last = (np.arange(len(texts)), np.array([len(text) - 1 for text in texts]))
        logits = forward.prepare(texts, last, None, [examples[index] for index in going])()
        for index, token in zip(going, logits.argmax(1).tolist(), strict=True):
            answers[index].append(token)
        going = [i for i in going if not ends(answers[i]) and len(answers[i]) < max_new_tokens]
    return answers


def end_tokens(generation_config: Any, tokenizer: Any) -> set[int]:
    declared = getattr(generation_config, "eos_token_id", None)
    ends = declared if isinstance(declared, list | tuple) else [declared]
    return {token for token in (*ends, tokenizer.eos_token_id) if token is not None}


def lone_newline(tokenizer: Any) -> set[int]:
    # SentencePiece puts a word-start marker before the newline.
    last = tokenizer.encode("\n", add_special_tokens=False)[-1:]
    return {token for token in last if "\n" in tokenizer.decode([token])}


def shared_newlines(tokenizer: Any, config: Any) -> set[int]:
    """The other tokens that hold a line break, such as a full stop with one."""
    texts = _texts_with_newline(tokenizer)
    if config.model_type == "opt":
        # The MeZO and ConMeZO experiments run on past OPT's token for a blank line.
        texts = {token: text for token, text in texts.items() if not text.isspace()}
    return set(texts) - lone_newline(tokenizer)


@functools.lru_cache(maxsize=1)
def _texts_with_newline(tokenizer: Any) -> dict[int, str]:
    # As it is, in a byte-level vocabulary, or as SentencePiece's byte.
    spellings = ("\n", "Ċ", "<0x0A>")
    vocabulary = tokenizer.get_vocab().items()
    likely = [token for piece, token in vocabulary if any(each in piece for each in spellings)]
    texts = {token: tokenizer.decode([token], skip_special_tokens=True) for token in likely}
    return {token: text for token, text in texts.items() if "\n" in text}
