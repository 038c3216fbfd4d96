"""Handing a packed pass to ``torch.compile``, with each of its quiet fallbacks made an error."""

import contextlib
import functools
import gc
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch._dynamo import config as dynamo_config
from torch._dynamo import exc
from torch._dynamo.utils import counters
from torch._inductor import config as inductor_config
from torch._inductor.runtime import cache_dir_utils

from zobench.errors import ZobenchError
from zobench.files import cache_folder
from zobench.models.fast.lean import LeanModel

BACKEND = "inductor"
_GRAPHS_KEPT = 256
_WITHOUT = "Run without compile = true."
_SWITCHED_OFF = (
    "torch.compile is switched off, as by TORCH_COMPILE_DISABLE or TORCHDYNAMO_DISABLE. "
    "Unset that, or run without compile = true."
)

Graph = Callable[[LeanModel, tuple[Any, ...], bool], Tensor | None]
"""Takes a lean model, the arguments of its ``packed``, and whether it may compile.

It gives None if it would have to, and may not.
"""


class CompileError(ZobenchError):
    """``compile = true`` cannot be honoured."""


def graph_for(key: Hashable, device: torch.device, cuda_graphs: bool) -> Graph:
    """The graph that this process has for ``key``, which must name all that a trace depends on.

    Weights are a graph's inputs, so a later run on the same model can use it as it is.
    """
    return _graph(key, BACKEND, device, cuda_graphs)


@functools.lru_cache(maxsize=_GRAPHS_KEPT)
def _graph(key: Hashable, backend: str, device: torch.device, cuda_graphs: bool) -> Graph:
    options: dict[str, Any] = {"guard_filter_fn": _guards_to_keep}
    if backend == "inductor":
        # Freezing would fold the weights into the graph, and timing kernels would make bits vary.
        options |= {"freezing": False, "triton.cudagraphs": cuda_graphs}
        if hasattr(inductor_config, "deterministic"):
            options["deterministic"] = True
        if device.type == "cpu":
            options["compile_threads"] = 1  # a pool of processes would compete with timed steps
            options["cpp_wrapper"] = True  # as near as a CPU comes to a CUDA graph
    # torch files its graphs under a function's code, so each key has a copy of its own.
    function = FunctionType(_one_pass.__code__.replace(), globals())
    compiled = torch.compile(
        function, fullgraph=True, dynamic=False, backend=backend, options=options
    )

    # Cheaper to call than `compiled` under a stance that forbids compiling.
    replay = torch._dynamo.run(function)  # eager where no graph fits

    def graph(model: LeanModel, arguments: tuple[Any, ...], may_compile: bool) -> Tensor | None:
        if cuda_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        outputs = (compiled if may_compile else replay)(model, arguments)
        if outputs is None:
            if may_compile:
                raise CompileError(_SWITCHED_OFF)
            return None
        return outputs.clone() if cuda_graphs else outputs  # the next replay overwrites them

    return graph


def _one_pass(model: LeanModel, arguments: tuple[Any, ...]) -> Tensor | None:
    return model.packed(*arguments) if torch.compiler.is_compiling() else None


def _guards_to_keep(guards: Sequence[Any]) -> list[bool]:
    """Those on the batch and on torch's modes. The key stands for the hundreds on the model."""
    return [
        guard.guard_type in ("GLOBAL_STATE", "GRAD_MODE")
        or (guard.guard_type == "TENSOR_MATCH" and guard.name.startswith("arguments"))
        for guard in guards
    ]


@contextlib.contextmanager
def allowed_to_compile() -> Iterator[None]:
    if dynamo_config.disable:
        raise CompileError(_SWITCHED_OFF)
    # torch's own choice is under /tmp, which a cluster empties after every job.
    if os.environ.get("TORCHINDUCTOR_CACHE_DIR") in (None, _default_cache_folder()):
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(cache_folder() / "graphs")
    skips, graphs = _cuda_graphs_skipped(), graphs_made()
    try:
        with dynamo_config.patch(suppress_errors=False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "TensorFloat32")  # the key matmul decides that
            yield
    except exc.FailOnRecompileLimitHit as error:
        raise CompileError(
            f"torch has reached its limit of compilations for one graph. {_WITHOUT}"
        ) from error
    except exc.ShortenTraceback as error:
        raise _of_compiler(error) from error
    except exc.TorchDynamoException as error:
        raise CompileError(
            f"torch cannot make one graph of this model ({_first_line(error)}). {_WITHOUT}"
        ) from error
    except OSError as error:
        raise _of_compiler(error) from error
    if graphs_made() != graphs:
        gc.collect()  # now, or a timed step would clear up after the tracer
    if _cuda_graphs_skipped() != skips:
        raise CompileError(
            "torch cannot record this model as a CUDA graph, and TORCH_LOGS=cudagraphs shows why. "
            f"{_WITHOUT}"
        )


def _of_compiler(error: Exception) -> CompileError:
    cause = getattr(error, "inner_exception", error)
    if type(cause).__name__ == "InvalidCxxCompiler":
        return CompileError(
            "compile = true needs a C++ compiler, and none was found. Install g++, name one in "
            "CXX, or run without compile = true."
        )
    if isinstance(cause, OSError):
        return CompileError(
            f"torch.compile cannot use its cache ({cause}). Set TORCHINDUCTOR_CACHE_DIR to a "
            "folder with room that you may write to."
        )
    return CompileError(
        f"torch.compile failed ({type(cause).__name__}: {_first_line(cause)}). It needs a recent "
        f"compiler and Python's headers. {_WITHOUT}"
    )


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]


def graphs_made() -> int:
    return counters["stats"]["unique_graphs"]


def _cuda_graphs_skipped() -> int:
    return counters["inductor"]["cudagraph_skips"]


def _default_cache_folder() -> str:
    return os.path.abspath(cache_dir_utils.default_cache_dir())
