"""What all methods stand on: the guarded step, state, the probe's position, and ranks."""
