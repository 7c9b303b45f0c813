"""The `mlis` command. Nothing here imports torch until a command needs it."""

from mlis.cli.commands import main

__all__ = ["main"]
