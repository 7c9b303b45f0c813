"""Expressions: text and traced torch functions become one small graph, which is never given to `eval`."""
