"""The density of an output, from a Gaussian process that chooses its own model runs."""
