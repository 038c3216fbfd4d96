"""What a run stores, and how it is brought back from that."""
