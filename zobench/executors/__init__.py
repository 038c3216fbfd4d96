"""Where jobs run. Each back end gives the same results."""
