"""The estimators. Each is a frozen set of settings with a `run`."""
