"""Counting an H100's instructions without one: kernels are compiled for it, and never launched."""

import contextlib
import functools
import math
import re
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

from zobench.kernels.program import Program

_LINE = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(@!?U?P\w+\s+)?([A-Z][\w.]*)\s*([^;]*);")


class Instruction(NamedTuple):
    name: str
    conditional: bool
    target: int | None
    """For a branch, the index of where it goes."""

    @property
    def bits(self) -> int:
        """The width of a load or store."""
        width = re.search(r"\.[US]?(8|16|64|128)\b", self.name)
        return int(width[1]) if width else 32


class Cost(NamedTuple):
    instructions: float
    """Per weight, in the loop that does the bulk of the work."""
    access_bits: int
    """The narrowest of that loop's stores."""


class _H100:
    """As much of a driver as Triton needs to compile."""

    def get_current_target(self) -> Any:
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", 90, 32)

    def get_current_device(self) -> int:
        return 0

    def get_current_stream(self, device: int) -> int:
        return 0


@contextlib.contextmanager
def compiling_only() -> Iterator[list[Any]]:
    """Make Triton's launches compile and do nothing. Yields the list of their kernels."""
    from triton.runtime import jit

    kernels: list[Any] = []
    run = jit.JITFunction.run

    def compile_instead(self: Any, *args: Any, warmup: bool, **options: Any) -> None:
        kernels.append(run(self, *args, warmup=True, **options))

    with (
        mock.patch.object(jit, "driver", mock.Mock(active=_H100())),
        mock.patch.object(jit.JITFunction, "run", compile_instead),
    ):
        yield kernels


def _dumped(cubin: bytes, option: str) -> str:
    import triton

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, option, file.name]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def stack_bytes(kernel: Any) -> int:
    """What a thread spills from its registers."""
    return int(re.findall(r"STACK:(\d+)", _dumped(kernel.asm["cubin"], "-res-usage"))[0])


@functools.cache
def disassemble(cubin: bytes) -> list[Instruction]:
    code = []
    for _, predicate, name, operands in _LINE.findall(_dumped(cubin, "-sass")):
        target = int(operands.split()[-1], 16) // 16 if name.startswith("BRA") else None
        code.append(Instruction(name, bool(predicate) or "," in operands, target))
    return code


def cost(kernel: Any, program: Program) -> Cost:
    """The cost of a compiled ``program`` that stores something."""
    code = disassemble(kernel.asm["cubin"])
    loops = [
        range(instruction.target, index + 1)
        for index, instruction in enumerate(code)
        if instruction.target is not None and instruction.target < index
    ]

    def stores(loop: range) -> list[int]:
        return [code[index].bits for index in loop if code[index].name.startswith("STG")]

    hot = max(loops, key=lambda loop: sum(stores(loop)))
    weights = sum(stores(hot)) / sum(8 * program.part_dtypes[p].itemsize for p, _ in program.stores)
    path = _shortest_path(code, hot)
    # The only loops on that path are over the ranks of products, at a multiplication for each.
    inner = [i for loop in loops if loop != hot and loop[-1] in path for i in loop]
    repeated = 0.0
    if inner:
        terms = weights * sum(rest[-1] for op, *rest in program.code if op == "outer")
        products = sum(code[index].name.startswith(("FMUL", "FFMA")) for index in inner)
        repeats = getattr(program, "repeats", ())  # or else over a sum's noises
        rounds = repeats[0].terms if repeats else terms // max(products, 1) or 1
        repeated = (rounds - 1) * len(inner)
    return Cost((len(path) + repeated) / weights, min(stores(hot)))


def _shortest_path(code: list[Instruction], loop: range) -> set[int]:
    """One round of a loop, without the branches for rare values, such as huge angles."""
    best: dict[int, tuple[float, int | None]] = {loop[-1]: (1, None)}
    for index in reversed(loop[:-1]):
        name, conditional, target = code[index]
        following = [] if target is None else [target]
        if target is None or conditional:
            following.append(index + 1)
        length, step = min(
            [(best[i][0], i) for i in following if i in best], default=(math.inf, None)
        )
        best[index] = (math.inf if name.startswith("CALL") else length + 1, step)
    if math.isinf(best[loop[0]][0]):
        raise ValueError("Every way through the loop calls a function, which cannot be counted.")
    path = [loop[0]]
    while (step := best[path[-1]][1]) is not None:
        path.append(step)
    return set(path)
