"""Which weights are trained: LoRA, prefixes, or parameters by name."""
