"""What differs between writing systems."""

import unicodedata

_WITHOUT_SPACES = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")


def is_unspaced(character: str) -> bool:
    """Whether its script puts no spaces between words."""
    return not character.isascii() and unicodedata.name(character, "").startswith(_WITHOUT_SPACES)
