"""What a job asks of a cluster, through an attribute ``needs``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Needs:
    host_bytes: int = 4 << 30
    checkpoint_bytes: int = 0
    """The most that it writes when it is told to stop."""
