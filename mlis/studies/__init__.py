"""Answering a question about a problem: which runs are made, for how long, and what is kept of them."""
