"""Delicate arithmetic in one place: far tails, log-weights, intervals and random streams."""
