"""One run: its problem, steps, loop, checkpoint and output folder."""
