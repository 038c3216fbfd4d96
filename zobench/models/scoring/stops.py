"""The tokens at which a generated answer ends."""

import functools
from typing import Any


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
