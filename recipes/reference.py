"""python recipes/reference.py: write the pages of the manual that follow from the code."""

import html
import inspect
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import typer

import zobench
from zobench.cli import app
from zobench.suites.keys import Suite

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
KEYS = """\
Set these in a [suite file](suites.md), or with `--set KEY=VALUE`. A default holds where no
suite sets the key.

| Key | Allowed; default | Meaning |
| --- | --- | --- |
| `extends` | text | A built-in suite or another file to start from. |
"""
EXIT_CODES = """\
Commands exit with 0 when every run ended (a diverged run is a result), 1 when one could not be
carried out, 2 for wrong usage or input, and 130 when stopped by a signal.
"""
FUNCTIONS = """\
Each [command](commands.md) is a function of `zobench`, and `help()` explains its arguments.
`**keys` are [suite keys](suite-keys.md), and `**choices` the flags of `table`. For the classes, see
[methods](methods.md), [`ZOEstimator`](estimator.md) and [`ZOTrainer`](../guides/your-own-loop.md).

```python
outcome = zobench.run("quadratic", methods=["mezo"], seeds=[0], limit=100, set={"mezo.lr": 1e-3})
print(outcome.table())
```

"""
KINDS = {"string": "text", "boolean": "boolean", "object": "tables"}
KINDS |= {"integer": "integer", "number": "number"}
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
        return "list"
    bounds = [f"{sign}{schema[name]:,.10g}" for name, sign in BOUNDS.items() if name in schema]
    return f"{KINDS[schema['type']]} {' and '.join(bounds)}".strip()


def default(schema: dict[str, Any]) -> str:
    if "default" not in schema:
        return "; required"
    value = schema["default"]
    return "" if value in (None, "", [], {}) else f"; `{json.dumps(value)}`"


def keys() -> str:
    return KEYS + "".join(
        f"| `{key}` | {allowed(each)}{default(each)} | {each['description']} |\n"
        for key, each in Suite.model_json_schema()["properties"].items()
    )


def commands() -> str:
    group: Any = typer.main.get_command(app)
    lines, takers = [], defaultdict[tuple[str, str], list[str]](list)
    for name, command in group.commands.items():
        arguments = ""
        for each in command.params:
            if each.param_type_name == "option":
                takers[f"{each.opts[0]} {each.metavar or ''}".strip(), each.help].append(name)
            else:
                arguments += f" {each.metavar or each.name.upper()}"
        lines.append(f"- `zobench {name}{arguments}`: {command.help}")
    flags = defaultdict[str, list[str]](list)
    for (flag, meaning), names in takers.items():
        flags[", ".join(names)].append(f"- `{flag}`: {html.escape(meaning, quote=False)}")
    for names in sorted(flags, key=lambda names: -names.count(",")):
        lines += ["", f"**Flags of {names}**", "", *flags[names]]
    return "\n".join([EXIT_CODES, *lines, ""])


def functions() -> str:
    lines = []
    for name in sorted(zobench.__all__):
        function = getattr(zobench, name)
        if inspect.isfunction(function) and ".kernels." not in function.__module__:
            signature = inspect.signature(function)
            bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
            summary = " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())
            lines.append(f"- `{name}{inspect.Signature(bare)}`: {summary.replace('``', '`')}\n")
    return FUNCTIONS + "".join(lines)


def pages() -> dict[Path, str]:
    found = {
        "suite-keys.md": ("Suite keys", keys()),
        "commands.md": ("Commands", commands()),
        "python.md": ("Python functions", functions()),
    }
    return {
        FOLDER / name: f"# {title}\n\n<!-- Written by recipes/reference.py. -->\n\n{text}"
        for name, (title, text) in found.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
