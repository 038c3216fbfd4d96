"""Telling a lack of memory from other failures."""

import torch


def is_out_of_memory(error: BaseException | None) -> bool:
    while error is not None:
        # torch's CPU allocator, and mapping a file, raise plain errors.
        refused = isinstance(error, RuntimeError | OSError) and "allocate memory" in str(error)
        if refused or isinstance(error, MemoryError | torch.OutOfMemoryError):
            return True
        error = error.__cause__
    return False
