"""Dirac and Majorana fermions on a 2D lattice, without fermion doubling."""

import importlib
from typing import TYPE_CHECKING, Any

from tfmpi import _signals

if TYPE_CHECKING:
    from tfmpi._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """They load at first use, so that the command can catch signals during that second."""
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("tfmpi._public")
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'tfmpi' has no attribute '{name}'")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")


_signals.protect_a_script()
