"""Machine code for a program: compiled once, then read from the user's cache."""

import contextlib
import functools
import hashlib
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from zobench.files import WriteError, atomic_path, cache_folder
from zobench.kernels.program import Program

_DIGEST_BYTES = hashlib.sha256().digest_size
# Code lives only as long as its engine.
_engines: list[llvm.ExecutionEngine] = []


@functools.cache
def host_features() -> str:
    return llvm.get_host_cpu_features().flatten()


def load_kernel(program: Program) -> int:
    """The address of the program's ``sweep`` function."""
    name = hashlib.sha256(f"{_toolchain()}{program}".encode()).hexdigest()[:32]
    path = cache_folder() / "kernels" / f"{name}.o"
    code = _read_cached(path)
    if code is None:
        code = _compile(program)
        # A read-only home costs compile time, nothing more.
        with contextlib.suppress(WriteError), atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address("sweep")


@functools.cache
def _toolchain() -> str:
    """Everything besides the program that shapes its machine code."""
    kernels = Path(__file__).parents[1]
    sources = [*sorted(kernels.glob("cpu/*.py")), kernels / "noise.py", kernels / "slab.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    host = llvm.get_process_triple(), llvm.get_host_cpu_name(), host_features()
    return f"{digest}{llvmlite.__version__}{host}"


def _read_cached(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(llvm.get_host_cpu_name(), host_features(), opt=2, jit=True)


def _compile(program: Program) -> bytes:
    from zobench.kernels.cpu.codegen import build_module

    machine = _target_machine()
    module = llvm.parse_assembly(str(build_module(program)))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
