"""Undoing what large libraries do to the whole process when they are first imported."""

import os
import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """For code that may import Lightning or torch's compiler, which happens in the middle of a user's run.

    Between them they draw from `random`, set environment variables, add warnings filters, and replace the function
    that formats every warning.
    """
    state, variables, formatter = random.getstate(), set(os.environ), warnings.formatwarning
    try:
        with warnings.catch_warnings():
            yield
    finally:
        random.setstate(state)
        warnings.formatwarning = formatter
        for name in set(os.environ) - variables:
            del os.environ[name]
