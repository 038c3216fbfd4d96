"""Downloading, identifying, reading and writing checkpoints."""
