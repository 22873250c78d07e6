"""The tfmpi command."""

import signal
import sys
from collections.abc import Sequence

from tfmpi import _launcher


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in sys.argv, and return its exit code.

    arguments: the words after `tfmpi`, as in main(["run", "landau.toml", "-eps_monitor"]).
    """
    if arguments is None and sys.argv[1:2] == ["run"]:
        _launcher.remember(signal.SIGUSR1, signal.SIGTERM)
    if arguments is None:  # an import may turn KeyboardInterrupt into a fault of its own
        handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    from tfmpi.cli.arguments import run_command

    if arguments is None:
        signal.signal(signal.SIGINT, handler)
    return run_command(arguments)
