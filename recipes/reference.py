"""python recipes/reference.py: write the pages of the manual that follow from the code."""

import html
import inspect
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import typer

import zobench
from zobench import registry
from zobench.cli import app
from zobench.suites.keys import Suite
from zobench.tasks.spec import DataSpec, TaskSpec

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
TASK_KEYS = """\
These go under `[task.NAME]`, for [your own data](../guides/your-own-task.md).

| Key | Meaning |
| --- | --- |
"""
METHODS = """\
Each method is a `torch.optim.Optimizer`, made as `zobench.ConMeZO(params)` or
`zobench.create("conmezo", params)`. The first eight are the suites' default, and `--methods all`
runs all. Where a paper and its released code differ, we follow the code, minus evident bugs.

x is the d trained weights, L the loss, η the rate, ε the size of a probe and p the slope along z.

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
METHODS_BY_NAME = registry.BUILT_IN | registry.FIRST_ORDER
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


def task_keys() -> str:
    keys = {name: field for name, field in TaskSpec.model_fields.items() if not field.exclude}
    keys |= {f"data.{name}": field for name, field in DataSpec.model_fields.items()}
    del keys["name"], keys["data.generator"]
    return TASK_KEYS + "".join(
        f"| `{key}` | {' '.join(str(field.description).replace('``', '`').split())} |\n"
        for key, field in keys.items()
    )


def markdown(described: type) -> str:
    """A class's docstring, with its arguments as a list."""
    text, _, arguments = (inspect.getdoc(described) or "").replace("``", "`").partition("Args:\n")
    return (text + re.sub(r"(?m)^    (\S[^:]*):", r"- `\1`:", arguments)).replace(
        "\n" + 8 * " ", " "
    )


def methods() -> str:
    parts = [f"- [`{name}`](#{name}): {entry[2]}" for name, entry in METHODS_BY_NAME.items()]
    parts += ["", "## Common arguments", "", markdown(zobench.ZOEstimator).partition("\n\n")[2]]
    for name in METHODS_BY_NAME:
        found = registry.find(name).load()
        defaults = ", ".join(f"`{key}={value!r}`" for key, value in found.options.items())
        searched = ", ".join(f"`{key}`" for key in found.search_space)
        parts += ["", f"## {name}", "", markdown(found), ""]
        parts += [f"Class `{found.__name__}`. Tuning searches {searched}."]
        parts += [f"Defaults: {defaults}."] if defaults else []
    return METHODS + "\n".join([*parts, ""])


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
        "task-keys.md": ("Task keys", task_keys()),
        "methods.md": ("Methods", methods()),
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
