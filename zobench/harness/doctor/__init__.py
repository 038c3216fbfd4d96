"""`zobench doctor`: whether this machine can run a suite."""
