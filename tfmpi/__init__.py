"""Dirac and Majorana fermions on a 2D lattice, without fermion doubling."""

import lazy_loader

from tfmpi import _launcher

# The public names are those of __init__.pyi. Each loads its modules when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_launcher.protect_a_script()
