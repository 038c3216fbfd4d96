"""One seed's train, dev and test examples, drawn as MeZO and ConMeZO draw them."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.random import RandomState

from zobench.errors import UsageError, unknown
from zobench.tasks.example import Example, TaskData, identity, rows_to_check
from zobench.tasks.prompts import Prompter
from zobench.tasks.rows import Rows
from zobench.tasks.source import Source, Splits, apart, inputs_of

_SHARED_TEST_SEED = 42


@dataclass(frozen=True)
class Sampling:
    scheme: Literal["per_class", "random"]
    """``per_class`` balances the classes and gives every seed the same test rows."""
    train_size: int
    """Per class under ``per_class``."""
    dev_size: int
    """Per class under ``per_class``."""
    test_size: int

    def __post_init__(self) -> None:
        if self.scheme not in ("per_class", "random"):
            raise unknown("sampling scheme", self.scheme, ("per_class", "random"))
        for name in ("train_size", "dev_size", "test_size"):
            if getattr(self, name) < 1:
                raise UsageError(f"{name} must be at least 1, not {getattr(self, name)}.")


def sample(source: Source, sampling: Sampling, seed: int) -> TaskData:
    spec = source.spec
    if not 0 <= seed < 2**32:
        raise UsageError(f"A seed must be between 0 and {2**32 - 1}, not {seed}.")
    splits = source.splits or _k_shot_splits(source, sampling.train_size, seed)
    prompter = Prompter(spec)

    def examples(rows: Rows, indices: Iterable[int]) -> tuple[Example, ...]:
        return tuple(prompter.example(rows[index], rows.place(index)) for index in indices)

    corrections: tuple[str, ...] = ()
    if splits.dev is None:
        train_rows, dev_rows = _train_and_dev(source, splits.train, sampling, seed)
        if spec.has_own_data and sampling.scheme == "random":
            taken = train_rows + dev_rows
            cut = min(sampling.train_size, len(taken) - _small_dev(len(taken), len(dev_rows)))
            if cut > len(train_rows):
                train_rows, dev_rows = taken[:cut], taken[cut:]
                corrections = ("most rows go to training",)
        if source.repeats_inputs:
            train_rows, dev_rows = _unshared(source, splits.train, train_rows, dev_rows)
            corrections += ("train and dev share no input",)
        train, dev = examples(splits.train, train_rows), examples(splits.train, dev_rows)
    else:
        train = examples(splits.train, range(len(splits.train)))
        dev = examples(splits.dev, range(len(splits.dev)))
    test = examples(splits.held_out, _test(len(splits.held_out), sampling, seed))
    content = json.dumps([spec.scoring, train, dev, test], default=identity)
    fingerprint = hashlib.sha256(content.encode()).hexdigest()
    fixed = source.splits or source.k_shot[min(source.k_shot)]
    prompter = Prompter(spec)  # anew, so that what it notes is the same for every seed
    check_rows = [
        example
        for rows in (fixed.train, fixed.held_out)
        for example in examples(rows, rows_to_check([rows.columns[f] for f in spec.input_fields]))
    ]
    corrections += ("no space in a script that has none",) * prompter.left_out_a_space
    corrections += ("answers are compared in any language",) * (not spec.scoring.squad_rules)
    usage = spec.model_dump(mode="json", include={"template", "stop"})
    usage |= {"classes": dict(zip(spec.class_names, spec.candidates, strict=False))}
    usage |= {"is_chat": bool(spec.messages_column), "generates": spec.scoring.generates}
    return TaskData(
        spec.scoring, train, dev, test, fingerprint, tuple(check_rows), corrections, usage
    )


def _unshared(
    source: Source, rows: Rows, train: list[int], dev: list[int]
) -> tuple[list[int], list[int]]:
    taken = dev + train
    held, kept = apart(range(len(taken)), inputs_of(rows.take(taken), source.spec), len(dev))
    if not held:
        raise UsageError(
            f"The training rows of {source.spec.name} have one input, so none is left for dev. "
            "Add others."
        )
    return [taken[at] for at in kept], [taken[at] for at in held]


def _permutation(seed: int, count: int) -> list[int]:
    # The reference's generator: default_rng would choose other rows.
    return RandomState(seed).permutation(count).tolist()


def _test(count: int, sampling: Sampling, seed: int) -> Sequence[int]:
    if sampling.scheme == "random":
        return _permutation(seed, count)[: sampling.test_size]
    if count > sampling.test_size:
        return _permutation(_SHARED_TEST_SEED, count)[: sampling.test_size]
    return range(count)


def _train_and_dev(
    source: Source, rows: Rows, sampling: Sampling, seed: int
) -> tuple[list[int], list[int]]:
    spec = source.spec
    order = _permutation(seed, len(rows))
    dev_size = min(sampling.dev_size, spec.max_dev_size or sampling.dev_size)
    if sampling.scheme == "random":
        train, dev = _random(order, sampling.train_size, dev_size)
    elif spec.class_names:
        train, dev = _per_class(
            order, rows.columns[spec.label_column], sampling.train_size, dev_size
        )
    else:
        raise UsageError(f'The task {spec.name} has no classes, so it needs "random" sampling.')
    if not train or not dev:
        each = " of a class" if sampling.scheme == "per_class" else ""
        raise UsageError(
            f"The task {spec.name} has {len(rows)} training row(s). It needs at least two{each}, "
            "one to train on and one for dev. Add rows."
        )
    return train, dev


def _small_dev(count: int, dev_size: int) -> int:
    """A quarter of the rows, for data too small for the reference's rule."""
    return min(dev_size, max(count // 4, 1), count - 1)


def _random(order: list[int], train_size: int, dev_size: int) -> tuple[list[int], list[int]]:
    taken = order[: train_size + dev_size]
    cut = len(taken) - dev_size
    # Dev is served first. That leaves WSC a tenth of its rows, and smaller data next to none.
    if cut < min(train_size, max(len(taken) // 20, 1)):
        cut = min(train_size, len(taken) - _small_dev(len(taken), dev_size))
    return taken[:cut], taken[cut:]


def _per_class(
    order: list[int], classes: Sequence[int], train_size: int, dev_size: int
) -> tuple[list[int], list[int]]:
    members: dict[int, list[int]] = defaultdict(list)
    for index in order:
        if len(group := members[classes[index]]) < train_size + dev_size:
            group.append(index)
    groups = list(members.values())
    spare = [max(len(group) - train_size, 0) for group in groups]
    # Train is served first. That leaves TREC's dev one class short, and smaller data with a dev
    # set that is too small, or too one-sided, to choose a checkpoint on.
    enough = min(2 * dev_size, sum(map(len, groups)) // 20)
    if sum(map(bool, spare)) < 2 or sum(spare) < enough:
        spare = [max(n, _small_dev(len(g), dev_size)) for n, g in zip(spare, groups, strict=True)]
    dev = {index for n, g in zip(spare, groups, strict=True) for index in g[len(g) - n :]}
    train = {index for group in groups for index in group} - dev
    return [index for index in order if index in train], [index for index in order if index in dev]


def _k_shot_splits(source: Source, train_size: int, seed: int) -> Splits:
    sizes = {k for k, _ in source.k_shot}
    k = next(iter(sizes)) if len(sizes) == 1 else train_size
    if (k, seed) not in source.k_shot:
        found = ", ".join(f"{size}-{number}" for size, number in sorted(source.k_shot))
        seeds = ",".join(str(number) for size, number in sorted(source.k_shot) if size == k)
        fix = (
            f"Use --seeds {seeds}." if seeds else f"Choose K, as in --set train_size={min(sizes)}."
        )
        raise UsageError(
            f"The task {source.spec.name} has no k-shot folder {k}-{seed} (found {found}). {fix}"
        )
    return source.k_shot[k, seed]
