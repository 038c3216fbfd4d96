"""Names such as ``conmezo@theta=1.5``: a method with some settings fixed."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any


def split_variant(text: str) -> tuple[str, dict[str, Any]]:
    """``conmezo@theta=1.5@beta=0.9`` as the method and its settings."""
    if not (match := re.fullmatch(r"(.+?)((?:@\w+=[^@=/]+)+)", text)):
        return text, {}
    pairs = (setting.split("=") for setting in match[2].split("@")[1:])
    return match[1], {key: _setting(value.strip()) for key, value in pairs}


def variant_name(base: str, fixed: Mapping[str, Any]) -> str:
    """One spelling for equal settings."""
    spelled = {k: v if isinstance(v, str) else json.dumps(v) for k, v in fixed.items()}
    return "@".join([base, *(f"{key}={spelled[key]}" for key in sorted(spelled))])


def _setting(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number if math.isfinite(number) else text
