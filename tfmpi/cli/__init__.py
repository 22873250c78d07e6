"""The tfmpi command."""

from tfmpi.cli.arguments import main

__all__ = ["main"]
