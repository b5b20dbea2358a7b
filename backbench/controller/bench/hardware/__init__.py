"""A real bench: its lock, guard process, signals and tag ports. The guard imports this, so it stays empty."""
