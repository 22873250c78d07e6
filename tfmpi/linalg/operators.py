"""Linear maps on vectors that are shared out by rows. A *block* is an array [vector, own row]."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel.comm import Comm

Operator = Callable[[Array], Array]  # from a block to a new block
Solve = Callable[[Array, bool], Array]  # the same for an inverse, or if True for its adjoint
T = TypeVar("T")


class Workspace:
    """Owns PETSc objects. Destroying them is collective, so Python's collector must not do it."""

    def __init__(self, comm: Comm, cleanup: ExitStack) -> None:
        self.comm, self._cleanup = comm, cleanup

    def keep(self, petsc_object: T) -> T:
        self._cleanup.callback(petsc_object.destroy)  # type: ignore[attr-defined]
        return petsc_object

    def enter(self, context: AbstractContextManager[T]) -> T:
        return self._cleanup.enter_context(context)


@contextmanager
def workspace(comm: Comm) -> Iterator[Workspace]:
    """What is kept here is destroyed at the end, in the same order on all ranks."""
    with ExitStack() as cleanup:
        try:
            yield Workspace(comm, cleanup)
        except (ConvergenceError, InputError):
            raise
        except BaseException:
            # This rank may be alone in leaving, and would hang in a collective clean-up.
            if comm.size > 1:
                cleanup.pop_all()
            raise
