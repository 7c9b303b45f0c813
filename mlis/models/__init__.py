"""Models: what turns the inputs of a batch of samples into outputs."""
