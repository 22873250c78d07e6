"""The tfmpi command."""

import signal
import sys
from collections.abc import Sequence

from tfmpi import _signals


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in sys.argv, and return its exit code.

    arguments: the words after `tfmpi`, as in main(["run", "landau.toml", "-eps_monitor"]).
    """
    if arguments is None and sys.argv[1:2] == ["run"]:
        _signals.remember(signal.SIGUSR1, signal.SIGTERM)
    try:
        from tfmpi.cli.arguments import run_command
    except KeyboardInterrupt:
        return 128 + signal.SIGINT  # nothing has been done yet
    return run_command(arguments)
