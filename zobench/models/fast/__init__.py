"""The lean forward pass, its check against the stock model, and compiling it."""
