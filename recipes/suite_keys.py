"""python recipes/suite_keys.py: write docs/suite-keys.md from the fields of `Suite`."""

import json
from pathlib import Path
from typing import Any

from zobench.suites.keys import Suite

PAGE = Path(__file__).parents[1] / "docs" / "suite-keys.md"
HEAD = """\
# Suite keys

<!-- Written by recipes/suite_keys.py from zobench/suites/keys.py. -->

Set any of these in a [suite file](suites.md), or with `--set KEY=VALUE`. A default holds where no
suite sets the key. The [built-in suites](../zobench/suites) set many of them.

| Key | Allowed | Default | Meaning |
| --- | --- | --- | --- |
| `extends` | text | unset | A built-in suite or another file to start from. |
"""
KINDS = {"string": "text", "boolean": "`true` or `false`", "object": "tables"}
KINDS |= {"integer": "whole number", "number": "number"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
BOUNDS |= {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def allowed(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(allowed(each) for each in schema["anyOf"] if each.get("type") != "null")
    if "const" in schema:
        return f"`{schema['const']}`"
    if values := schema.get("enum") or schema.get("examples"):
        return ", ".join(f"`{value}`" for value in values)
    if schema["type"] == "array":
        return f"list of {allowed(schema['items']).replace('number', 'numbers')}"
    bounds = [f"{sign} {schema[name]:,.10g}" for name, sign in BOUNDS.items() if name in schema]
    return f"{KINDS[schema['type']]} {' and '.join(bounds)}".strip()


def default(schema: dict[str, Any]) -> str:
    if "default" not in schema:
        return "required"
    value = schema["default"]
    return "unset" if value in (None, "", [], {}) else f"`{json.dumps(value)}`"


def page() -> str:
    return HEAD + "".join(
        f"| `{key}` | {allowed(each)} | {default(each)} | {each['description']} |\n"
        for key, each in Suite.model_json_schema()["properties"].items()
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
