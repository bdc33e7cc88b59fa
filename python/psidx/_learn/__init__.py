"""Learning models from recordings, and judging them on held-out data."""
