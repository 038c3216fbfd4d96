"""The declaration of a task, built in or from a suite file's ``[task.NAME]`` table."""

import json
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveInt,
    ValidationError,
    model_validator,
)

from zobench.errors import UsageError, unknown
from zobench.tasks.catalog import builtin_declarations
from zobench.tasks.example import Metric, Scoring
from zobench.tasks.hooks import HOOKS
from zobench.tasks.kinds import KINDS, Kind, label_key
from zobench.tasks.reward import OPTIONAL, WHOLE_ROW, Reward
from zobench.tasks.template import MASK, SEPARATOR, Template
from zobench.tasks.text import normalised


def _composed(value: object) -> object:
    return normalised(value) if isinstance(value, str) else value


def _spelled_out(value: object) -> object:
    return str(value).lower() if isinstance(value, int | float) else _composed(value)


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


# The keys that take the place of classes, each with the metrics that fit it.
_METRICS = {
    "reward": ("reward",),
    "answer_column": ("f1", "exact_match", "token_accuracy"),
    "text_column": ("token_accuracy",),
    "messages_column": ("token_accuracy",),
}

Text = Annotated[str, BeforeValidator(_composed)]
Label = Annotated[str, BeforeValidator(_spelled_out)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class _Declaration(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _suggest_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key not in cls.model_fields:
                if cls is not DataSpec and key in DataSpec.model_fields:
                    raise UsageError(f"The key {key!r} belongs under data: write data.{key}.")
                raise unknown("key", key, (k for k in cls.model_fields if k != "base_dir"))
        return table


class DataSpec(_Declaration):
    """Where a task's rows come from: the Hub, files, or (with neither) ``--data-dir``."""

    hub: str | None = None
    """The data set's id on the Hugging Face Hub, as owner/name."""
    config: str | None = None
    """Its configuration on the Hub."""
    revision: str | None = None
    """Its branch, tag or commit on the Hub."""
    fallback: "DataSpec | None" = None
    """Another Hub data set with the same rows, for when this one cannot be loaded."""
    train: str | None = None
    """The training file, or with ``hub`` the split (default: train)."""
    validation: str | None = None
    """The held-out file (default: a fifth of train), or the Hub split (default: validation)."""
    held_out: PositiveInt | None = None
    """How many rows of train are held out, in place of a fifth."""
    encoding: str | None = None
    """The files' encoding, such as ``cp1252``, if it is not UTF-8, UTF-16 or UTF-32."""
    delimiter: str | None = Field(default=None, pattern=r'^[^"\r\n]$')
    """What separates the cells, if it is not a comma, tab, semicolon or bar."""
    quoted: bool | None = None
    """Whether quotes enclose cells (true) or are text (false). Default: detected."""
    column_names: Names = ()
    """The columns of files that have no header."""
    sheet: str | int | None = None
    """A workbook's sheet, by name or position. Default: the only one with the task's columns."""
    validation_sheet: str | int | None = None
    """The held-out file's sheet, if it is another."""
    generator: str | None = None
    """``module:function`` that makes a split's rows. For built-in tasks only."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.hub and (self.config or self.revision or self.fallback):
            raise UsageError("config, revision and fallback need hub, the data set's id.")
        if self.fallback and not self.fallback.hub:
            raise UsageError("fallback needs hub, the id of the other data set.")
        if not self.hub and self.validation and not self.train:
            raise UsageError("There is a validation file but no train file. Add data.train.")
        if self.validation_sheet is not None and self.train and not self.validation:
            raise UsageError("validation_sheet needs validation, which may name the same workbook.")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise UsageError(f"Unknown encoding {self.encoding!r}. Try cp1251 or gbk.") from None
        return self


class TaskSpec(_Declaration):
    """Everything about a task but its rows."""

    name: str
    """The name that ``--tasks`` takes."""
    kind: Kind
    """The kind of model that the prompt is written for (default: the suite's)."""
    summary: str = ""
    """One line for ``zobench list``."""
    version: PositiveInt = 1
    """Raise it to keep new results apart from old ones."""
    extends: str | None = None
    """The built-in task that supplies the other keys (default: the one of the same name)."""
    data: DataSpec = DataSpec()
    """Where the rows come from, in place of ``--data-dir``. It is never merged with another."""
    columns: dict[Text, Names] = {}
    """For a field, the columns to look for before the one of its own name."""
    verbatim: bool = False
    """Keep texts as stored. Otherwise they are trimmed, and accents and spaces normalised."""
    template: Text = ""
    """The prompt, with ``{field}`` for a column and, for a masked model, ``{mask}``."""
    label_column: Text = "label"
    """The field that holds the class, as a name or as a position in ``labels``."""
    labels: tuple[Label, ...] = ()
    """The classes as the data names them (default: the label words)."""
    label_aliases: dict[Label, Label] = {}
    """Other spellings in the data, each with the class that it means."""
    skip_labels: tuple[Label, ...] = ()
    """Labels that mark a row to leave out."""
    label_words: tuple[Text, ...] = ()
    """For each class, the word that a masked or causal model should predict."""
    label_descriptions: tuple[Text, ...] = ()
    """For each class, the text that an encoder compares the prompt with."""
    answer_column: Text | None = None
    """The field with the gold answer, or a list of them, for a causal model to generate."""
    answer_lists: bool | None = None
    """Whether a table's cell such as ``["a", "b"]`` is a list of answers (true) or one text."""
    reward: str | None = None
    """``file.py:function``, which scores a generated text as ``function(text, row)``."""
    stop: Names | None = None
    """The texts at which a generated answer ends (default: a line break, unless the answers
    have several lines or there is a reward). A gold answer is trained with the first of them, or
    with the end token."""
    text_column: Text | None = None
    """The field with a text for plain language modelling, in place of a template."""
    messages_column: Text | None = None
    """The field with a list of roles and contents. The loss is on the assistant's turns."""
    hook: Literal["copa", "record"] | None = None
    """The built-in function that makes each row's candidates."""
    metric: Metric = "accuracy"
    """It follows from the other keys, but answers may have ``exact_match`` or
    ``token_accuracy`` in place of ``f1``."""
    max_length: PositiveInt | None = None
    """The most tokens in a sequence (default: 2048 causal, 128 encoder, otherwise 256)."""
    max_new_tokens: PositiveInt = 50
    """The most tokens in a generated answer. Unless set, it grows to fit your own answers."""
    max_dev_size: PositiveInt | None = None
    """A cap on the suite's ``dev_size``, for a small data set."""
    base_dir: Path = Field(default=Path(), exclude=True, repr=False)
    """The folder that relative paths start from. Left out of dumps, which go into results."""

    def for_held_out(self) -> Self:
        """The declaration by which the held-out file is read."""
        if (sheet := self.data.validation_sheet) is None:
            return self
        return self.model_copy(update={"data": self.data.model_copy(update={"sheet": sheet})})

    @cached_property
    def has_own_data(self) -> bool:
        """False for a built-in task, and for another prompt on a built-in task's rows."""
        builtin = builtin_declarations()[self.kind].get(self.extends or self.name)
        return builtin is None or self.data != DataSpec.model_validate(builtin["data"])

    @property
    def class_names(self) -> tuple[str, ...]:
        """Empty for a task without classes."""
        return self.labels or self.candidates

    @property
    def candidates(self) -> tuple[str, ...]:
        words = getattr(self, KINDS[self.kind].classes_key)
        return tuple(word.strip() for word in words)

    @property
    def optional_fields(self) -> set[str]:
        slots = (slot for part in self.templates for slot in Template(part).slots)
        return {slot.field for slot in slots if "paragraph" in slot.filters}

    @property
    def text_fields(self) -> tuple[str, ...]:
        from_hook = HOOKS[self.hook].texts if self.hook else ()
        fields = [name for part in self.templates for name in Template(part).fields]
        return tuple(dict.fromkeys([*fields, *from_hook, *filter(None, [self.text_column])]))

    @property
    def templates(self) -> list[str]:
        """One, or two for a classifier's pair of texts."""
        return self.template.split(SEPARATOR) if KINDS[self.kind].is_pooled else [self.template]

    @property
    def input_fields(self) -> tuple[str, ...]:
        """Those that the model reads."""
        return (self.messages_column,) if self.messages_column else self.text_fields

    @cached_property
    def reward_function(self) -> Reward | None:
        return Reward.named(self.reward, self.base_dir) if self.reward else None

    @property
    def list_fields(self) -> tuple[str, ...]:
        if self.hook:
            return HOOKS[self.hook].lists
        return (self.answer_column,) if self.answer_column else ()

    @property
    def wanted_columns(self) -> dict[str, tuple[str, ...]]:
        """For each field that the task reads, the columns that may hold it, best first."""
        label = (self.label_column,) if self.class_names else ()
        fields = self.input_fields + self.list_fields + label
        found = {name: tuple(dict.fromkeys((*self.columns.get(name, ()), name))) for name in fields}
        found |= {name: (*found[name], OPTIONAL) for name in self.optional_fields}
        return found | {WHOLE_ROW: ()} if self.reward or self.messages_column else found

    @property
    def scoring(self) -> Scoring:
        return Scoring(
            task=self.name,
            kind=self.kind,
            loss="candidates" if self.metric == "accuracy" and not self.hook else "tokens",
            metric=self.metric,
            max_length=self.max_length or KINDS[self.kind].max_length,
            max_new_tokens=self.max_new_tokens,
            squad_rules=not (self.answer_column and self.has_own_data),
            stop=self.stop,
            reward=self.reward_function,
            classes=self.labels if KINDS[self.kind].is_pooled else (),
        )

    @model_validator(mode="before")
    @classmethod
    def _default_metric(cls, table: Any) -> Any:
        for key, metrics in _METRICS.items():
            if isinstance(table, Mapping) and table.get(key):
                table = {"metric": metrics[0], **table}
                # Neither a reward nor a token's accuracy has a gold line to end on.
                is_whole = key == "reward" or (key, table["metric"]) == (
                    "answer_column",
                    metrics[-1],
                )
                return {"stop": (), **table} if is_whole else table
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_targets()
        self._check_classes()
        if not (self.text_column or self.messages_column):
            self._check_template()
        return self

    def _check_targets(self) -> None:
        given = [key for key in (*_METRICS, "hook") if getattr(self, key)]
        if given and not KINDS[self.kind].is_causal:
            raise UsageError(f'{given[0]} needs a causal model: use extends = "opt".')
        if len(given) > 1 or (given and self.class_names and not self.hook):
            other = given[1] if len(given) > 1 else "labels and label_words"
            hint = " The reward gets all of a row's columns." if self.reward else ""
            raise UsageError(f"Give either {given[0]} or {other}, not both.{hint}")
        if self.template and (self.text_column or self.messages_column):
            raise UsageError(f"{given[0]} is the whole input. Remove the template.")
        if self.stop is not None and not ((self.answer_column or self.reward) and all(self.stop)):
            raise UsageError("stop takes texts that are not empty, with answer_column or reward.")
        if self.hook and (self.label_words or len(self.labels) != (self.hook == "copa") * 2):
            raise UsageError(f"The {self.hook} hook makes the candidates: leave the labels as is.")
        if self.metric not in (fitting := _METRICS.get("".join(given), ("accuracy",))):
            raise UsageError(
                f"metric must be {' or '.join(map(json.dumps, fitting))} here: f1 and exact_match "
                "compare generated answers with answer_column, and accuracy scores classes."
            )

    def _check_classes(self) -> None:
        key = KINDS[self.kind].classes_key
        if self.metric == "accuracy" and not self.hook:
            if len(self.candidates) < 2 or not all(self.candidates):
                other = (
                    ", or answer_column, reward, text_column or messages_column"
                    if KINDS[self.kind].is_causal
                    else ""
                )
                raise UsageError(
                    f"A task for {self.kind} models needs {key}, a text for each of at least "
                    f"two classes{other}."
                )
            if len(self.candidates) != len(self.class_names):
                raise UsageError(
                    f"There are {len(self.labels)} labels but {len(self.candidates)} {key}. "
                    "Give one for each label, in the same order."
                )
            if len(set(self.candidates)) < len(self.candidates):
                raise UsageError(f"Two classes have the same entry in {key}. Make them differ.")
        keys = [label_key(name) for name in self.class_names]
        if len(set(keys)) < len(keys):
            raise UsageError("Two labels are the same but for case or spacing. Make them differ.")
        for name in self.label_aliases.values():
            if label_key(name) not in keys:
                raise unknown("label in label_aliases:", name, self.class_names)

    def _check_template(self) -> None:
        if not self.template:
            raise UsageError("needs the key 'template'.")
        if len(self.templates) > 2:
            raise UsageError(f"The template may have one {SEPARATOR}, between a pair of texts.")
        template = Template("".join(self.templates))
        masks = template.parts.count(MASK)
        if not template.fields:
            raise UsageError("The template uses no column. Put one in braces, as in {text}.")
        if KINDS[self.kind].has_mask and masks != 1:
            raise UsageError(
                f"The template has {masks} {{mask}}, and a masked model needs exactly one, as in "
                '"{text} It was {mask}." (<mask> and [MASK] are plain text).'
            )
        if not KINDS[self.kind].has_mask and masks:
            raise UsageError(
                f"The suite is for {self.kind} models, which have no {{mask}}. Remove it from the "
                'template, or use extends = "roberta".'
            )
        if not KINDS[self.kind].has_mask and any(slot.max_tokens for slot in template.slots):
            raise UsageError("The max_tokens filter is for masked models. Set max_length instead.")
        gold = self.answer_column or (self.label_column if self.class_names else None)
        if gold and label_key(gold) in map(label_key, template.fields):
            raise UsageError(f"The template gives away the answer. Remove {{{gold}}} from it.")
        for name in self.columns:
            if name not in self.wanted_columns and not self.extends:
                raise unknown("field in columns:", name, self.wanted_columns)


def resolve_task(
    kind: Kind, name: str, declared: Mapping[str, dict[str, Any]], base_dir: Path
) -> TaskSpec:
    """The task called ``name``: from the suite file's ``[task.*]`` tables, or else built in."""
    catalog = builtin_declarations()
    builtin = catalog[kind]
    if name in declared:
        table = _merge(name, kind, declared[name], builtin)
    elif name in builtin:
        table = builtin[name]
    else:
        error = unknown("task", name, dict.fromkeys([*declared, *builtin]))
        kinds = " and ".join(other for other, tasks in catalog.items() if name in tasks)
        note = f" ({name} is for {kinds} models; this suite is for {kind} ones.)" if kinds else ""
        raise UsageError(f"{error}{note}")
    try:
        return TaskSpec.model_validate({**table, "name": name, "kind": kind, "base_dir": base_dir})
    except ValidationError as invalid:
        raise UsageError(f"[task.{name}] {_describe(invalid)}") from None


def _merge(
    name: str, kind: Kind, table: object, builtin: Mapping[str, dict[str, Any]]
) -> dict[str, Any]:
    """A user's table over the built-in task that it extends or shares its name with."""
    if not isinstance(table, Mapping):
        raise UsageError(f"task.{name} must be a table: put its keys under [task.{name}].")
    if table.get("kind", kind) != kind:
        raise UsageError(
            f"[task.{name}] is for {table['kind']} models, but the suite is for {kind} ones."
        )
    if isinstance(table.get("data"), Mapping) and "generator" in table["data"]:
        raise UsageError(
            f"[task.{name}] data.generator is for built-in tasks: it would run code. "
            "Save the rows to a file and name it in data.train."
        )
    parent = table.get("extends", name if name in builtin else None)
    if parent is None:
        return dict(table)
    if not isinstance(parent, str) or parent not in builtin:
        raise UsageError(f"[task.{name}] extends: {unknown(f'{kind} task', str(parent), builtin)}")
    inherited: dict[str, Any] = {**builtin[parent], "extends": parent}
    if "labels" in table:
        inherited.pop("label_aliases", None)
    if table.get("reward"):  # it takes the place of the parent's way to score
        for key in ("metric", "answer_column"):
            inherited.pop(key, None)
    merged = inherited | dict(table)
    if isinstance(table.get("columns"), Mapping):
        merged["columns"] = inherited.get("columns", {}) | dict(table["columns"])
    return merged


def _describe(invalid: ValidationError) -> str:
    problem = invalid.errors()[0]
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "missing":
        return f"needs the key {key!r}."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    expected = {
        "tuple_type": 'Input should be a list, such as ["a", "b"]',
        "model_type": 'Input should be a table, such as { train = "train.csv" }',
        "string_pattern_mismatch": "Input should be one character",
    }.get(problem["type"], problem["msg"])
    return f"{key}: {expected}, not {problem['input']!r}."
