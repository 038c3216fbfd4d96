"""A program as one LLVM function, ``sweep(integers, scalars)``.

``integers`` holds the next free work item, the number of items, the work table, the array of
partial sums, then each part's address table, then the noise keys. Any number of threads may call
it at once: each takes items until none are left.
"""

from typing import Any

import torch
from llvmlite import ir

from zobench.kernels.cpu.gaussian import define_gaussian, define_uniform
from zobench.kernels.cpu.ir import F16, F32, F64, I8, I16, I32, I64, Builder, lanes_of, like
from zobench.kernels.noise import GROUP
from zobench.kernels.program import Program
from zobench.kernels.slab import EXPONENT_BITS, LARGEST_POWER_BITS, WORK_COLUMNS, spacing_rule

_HEADER = 4
_NARROW = 16  # lanes of the running sums and of one stretch of a low-rank product
_MOST_INLINED_NOISES = 2  # beyond this, inlining costs more in compile time than it saves
_PREFETCH_AHEAD = 8 * GROUP
_CACHE_LINE = 64
_STORED = {
    torch.float64: F64,
    torch.float32: F32,
    torch.float16: F16,
    torch.bfloat16: I16,
    torch.uint8: I8,
}


def build_module(program: Program) -> ir.Module:
    module = ir.Module()
    _Sweep(module, program).emit()
    return module


class _Sweep:
    def __init__(self, module: ir.Module, program: Program) -> None:
        self.program = program
        self.real = F64 if program.dtype == torch.float64 else F32
        inline = program.key_count <= _MOST_INLINED_NOISES
        self.draws = {
            "noise": define_gaussian(module, inline),
            "uniform": define_uniform(module, inline),
        }
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [I64, I64]), "sweep")
        entry, body = function.append_basic_block(), function.append_basic_block()
        Builder(entry).branch(body)
        self.b = Builder(body)

    def emit(self) -> None:
        b, program = self.b, self.program
        integers, scalars = b.function.args
        items, work, partials = (b.read(integers, I64, index) for index in range(1, _HEADER))
        parts = len(program.part_dtypes)
        words = [b.read(integers, I64, _HEADER + i) for i in range(parts + program.key_count)]
        tables, self.keys = words[:parts], words[parts:]
        self.scalars = [
            self._to_real(b.splat(b.read(scalars, F64, index), GROUP), torch.float64)
            for index in range(program.count_of("scalar"))
        ]

        def take_item() -> ir.Value:
            return b.atomic_rmw("add", b.pointer(integers, I64), I64(1), "monotonic")

        next_item = b.variable(I64, take_item())
        with b.while_below(next_item, items) as item:
            row = b.pointer(work, I64, b.mul(item, I64(len(WORK_COLUMNS))))
            slot, self.ordinal, start, stop, self.columns = (
                b.read(row, I64, column) for column in range(len(WORK_COLUMNS))
            )
            self.bases = [b.read(table, I64, slot) for table in tables]
            for index, total in enumerate(self._chunk(start, stop)):
                b.write(total, partials, b.add(b.mul(items, I64(index)), item))
            b.store(take_item(), next_item)
        b.ret_void()

    def _chunk(self, start: ir.Value, stop: ir.Value) -> list[ir.Value]:
        b, program = self.b, self.program
        narrow = ir.VectorType(self.real, _NARROW)
        sums = [b.variable(narrow, ir.Constant(narrow, None)) for _ in program.totals]
        with b.counting(start, stop, GROUP) as self.position:
            self.count = b.least(b.sub(stop, self.position), I64(GROUP))
            self.ragged = b.icmp_signed("<", self.count, I64(GROUP))
            # Whatever branches comes first, so that the arithmetic is one block to schedule.
            sources = {
                instruction: self._source(*instruction)
                for instruction in program.code
                if instruction[0] in ("load", "outer")
            }
            targets = [self._place(part, copy_in=False) for part, _ in program.stores]
            values: list[ir.Value] = []
            for instruction in program.code:
                values.append(self._value(instruction, values, sources))
            for running, total in zip(sums, program.totals, strict=True):
                b.store(b.fadd(b.load(running), self._sum_lanes(values[total])), running)
            for target, (part, value) in zip(targets, program.stores, strict=True):
                b.write(self._to_stored(values[value], program.part_dtypes[part]), target)
            with b.if_then(self.ragged, likely=False):
                for target, (part, _) in zip(targets, program.stores, strict=True):
                    b.copy_bytes(self._address(part), target, self._bytes(part))
        wide = [b.fpext(b.load(running), ir.VectorType(F64, _NARROW)) for running in sums]
        return [b.extract_element(b.fold(value, 1), I32(0)) for value in wide]

    def _sum_lanes(self, value: ir.Value) -> ir.Value:
        b = self.b
        lanes = ir.Constant(ir.VectorType(I32, GROUP), list(range(GROUP)))
        inside = b.icmp_signed("<", lanes, b.splat(b.trunc(self.count, I32), GROUP))
        return b.fold(b.select(inside, value, like(value, 0.0)), _NARROW)

    def _address(self, part: int) -> ir.Value:
        kind = _STORED[self.program.part_dtypes[part]]
        return self.b.pointer(self.bases[part], kind, self.position)

    def _bytes(self, part: int) -> ir.Value:
        return self.b.mul(self.count, I64(self.program.part_dtypes[part].itemsize))

    def _place(self, part: int, copy_in: bool) -> ir.Value:
        """Where this group of a part is. A tensor's ragged end goes through the stack."""
        b = self.b
        kind = _STORED[self.program.part_dtypes[part]]
        spare = b.pointer(b.variable(ir.VectorType(kind, GROUP)), kind)
        if copy_in:
            with b.if_then(self.ragged, likely=False):
                b.write(ir.Constant(ir.VectorType(kind, GROUP), None), spare)
                b.copy_bytes(spare, self._address(part), self._bytes(part))
        return b.select(self.ragged, spare, self._address(part))

    def _source(self, op: str, part: int, *rest: int) -> ir.Value:
        if op == "outer":
            return self._product(part, *rest)
        self._prefetch(part)
        return self._place(part, copy_in=True)

    def _prefetch(self, part: int) -> None:
        """Ask for later groups now, so that memory traffic overlaps with making noise."""
        b, size = self.b, self.program.part_dtypes[part].itemsize
        signature = ir.FunctionType(ir.VoidType(), [I8.as_pointer(), I32, I32, I32])
        prefetch = b.module.declare_intrinsic("llvm.prefetch", [I8.as_pointer()], signature)
        for line in range(0, GROUP * size, _CACHE_LINE):
            ahead = b.pointer(self._address(part), I8, _PREFETCH_AHEAD * size + line)
            b.call(prefetch, [ahead, I32(0), I32(3), I32(1)])

    def _product(self, left: int, right: int, rank: int) -> ir.Value:
        """Fill a stack buffer with this group of ``left @ right``, a stretch of a row at a time."""
        b, narrow = self.b, ir.VectorType(self.real, _NARROW)
        buffer = b.variable(ir.VectorType(self.real, 2 * GROUP))
        row = b.variable(I64, b.udiv(self.position, self.columns))
        column = b.variable(I64, b.urem(self.position, self.columns))
        filled = b.variable(I64, I64(0))
        with b.while_below(filled, self.count) as done:
            i, j = b.load(row), b.load(column)
            total = b.variable(narrow, ir.Constant(narrow, None))
            with b.counting(I64(0), I64(rank)) as k:
                u = b.read(self.bases[left], self.real, b.add(b.mul(i, I64(rank)), k))
                v = b.read(self.bases[right], narrow, b.add(b.mul(k, self.columns), j))
                b.store(b.math("fmuladd", b.splat(u, _NARROW), v, b.load(total)), total)
            b.write(b.load(total), buffer, done)
            stretch = b.least(b.sub(self.columns, j), I64(_NARROW))
            row_ends = b.icmp_signed("==", b.add(j, stretch), self.columns)
            b.store(b.select(row_ends, I64(0), b.add(j, stretch)), column)
            b.store(b.add(i, b.zext(row_ends, I64)), row)
            b.store(b.add(done, stretch), filled)
        return buffer

    def _value(self, instruction: tuple[Any, ...], values: list[ir.Value], sources: dict) -> Any:
        b = self.b
        op, first = instruction[:2]
        if op == "scalar":
            return self.scalars[first]
        if op in self.draws:
            noise = b.call(self.draws[op], [self.keys[first], self.ordinal, self.position])
            return self._to_real(noise, torch.float32)
        if op in ("load", "outer", "each"):
            dtype = self.program.part_dtypes[first]
            if op == "each":
                stored = b.splat(b.read(self.bases[first], _STORED[dtype]), GROUP)
            else:
                stored = b.read(sources[instruction], ir.VectorType(_STORED[dtype], GROUP))
            return self._to_real(stored, dtype)
        args = [values[operand] for operand in instruction[1:]]
        if op == "round":
            return self._to_real(self._to_stored(args[0], self.program.dtype), self.program.dtype)
        if op == "less":
            return b.select(b.fcmp_ordered("<", *args), like(args[0], 1.0), like(args[0], 0.0))
        if op == "where":
            return b.select(b.fcmp_unordered("!=", args[0], like(args[0], 0.0)), *args[1:])
        if op == "spacing":
            return self._spacing(args[0])
        if op in ("abs", "sqrt", "exp", "pow", "floor"):
            return b.math("fabs" if op == "abs" else op, *args)
        return {"add": b.fadd, "sub": b.fsub, "mul": b.fmul, "div": b.fdiv}[op](*args)

    def _spacing(self, value: ir.Value) -> ir.Value:
        b = self.b
        share, least = spacing_rule(self.program.dtype)
        bits = b.bitcast(value, lanes_of(value, I32))
        power = b.least(b.and_(bits, like(bits, EXPONENT_BITS)), like(bits, LARGEST_POWER_BITS))
        gap = b.fmul(b.bitcast(power, value.type), like(value, share))
        return b.math("maxnum", gap, like(value, least))

    def _to_real(self, value: ir.Value, dtype: torch.dtype) -> ir.Value:
        b, real = self.b, lanes_of(value, self.real)
        if dtype == torch.uint8:
            return b.uitofp(value, real)
        if dtype == torch.bfloat16:
            bits = b.zext(value, lanes_of(value, I32))
            return b.bitcast(b.shl(bits, like(bits, 16)), real)
        return b.fptrunc(value, real) if dtype == torch.float64 else b.fpext(value, real)

    def _to_stored(self, value: ir.Value, dtype: torch.dtype) -> ir.Value:
        b, stored = self.b, lanes_of(value, _STORED[dtype])
        if dtype == torch.uint8:
            return b.fptoui(value, stored)
        if dtype != torch.bfloat16:
            return b.fptrunc(value, stored)
        # Round to nearest even by hand: LLVM would call a library function for each lane.
        bits = b.bitcast(value, lanes_of(value, I32))
        odd = b.and_(b.lshr(bits, like(bits, 16)), like(bits, 1))
        nearest = b.lshr(b.add(b.add(bits, odd), like(bits, 0x7FFF)), like(bits, 16))
        is_nan = b.fcmp_unordered("uno", value, value)
        return b.trunc(b.select(is_nan, like(bits, 0x7FC0), nearest), stored)
