"""The machine that a run is on: its hardware, load and memory, and steps that hang."""
