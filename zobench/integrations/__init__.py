"""The optimizers inside other libraries' training loops. The harness uses none of this."""
