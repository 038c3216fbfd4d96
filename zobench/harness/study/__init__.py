"""Equal tuning, and the whole study that `zobench compare` makes of it."""
