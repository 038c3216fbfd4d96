"""Following tensors that others may move, so that kernels never use a stale address."""
