"""What the runs show: statistics, leaderboards and curves."""
