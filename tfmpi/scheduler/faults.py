"""What happens when a sample fails, or a rank meets a fault that has to end the run."""

import math
import os
import pickle
from typing import NoReturn

from tfmpi.errors import InputError
from tfmpi.parallel import guard
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.mailbox import Mailbox

PATIENCE = 4.0  # seconds for which a rank with a fault waits for the others


class FaultHandler:
    def __init__(self, comm: Comm, group: Comm, mailbox: Mailbox) -> None:
        self._comm, self._group, self._mailbox = comm, group, mailbox
        self._group_mailbox = Mailbox(group)
        self.activity = "between tasks"
        self.fault: BaseException | None = None

    def failure_of_group(self, failure: str) -> str:
        """Collective. A rank that fails alone may have left the others waiting inside a solver."""
        if self._group.size == 1:
            return failure
        failures = self._group_mailbox.synchronize(failure, PATIENCE if failure else math.inf)
        if failures is None:
            guard.abort(f"{self._where}, failed alone in its group, which ends the job:\n{failure}")
        return max(failures)

    def declare(self, error: BaseException) -> None:
        """Ask all ranks to stop, so that they can raise the error together."""
        if self._comm.size > 1:
            if not isinstance(error, Exception):
                cause, code = guard.describe(error)
                guard.abort(f"{self._where}, ends the job: {cause}", code)
            self._mailbox.request_stop()
        if not isinstance(error, InputError | SystemExit):
            error.add_note(f"That was on {self._where}.")
        self.fault = error

    def portable_fault(self) -> BaseException | None:
        """The exception as other ranks can raise it, with its traceback as a note."""
        error = self.fault
        if error is None or isinstance(error, InputError) or self._comm.size == 1:
            return error
        try:
            copy: BaseException = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(reason_for(error))
        copy.__notes__ = [f"It was first raised here:{os.linesep}{guard.describe(error)[0]}"]
        return copy

    def abort(self) -> NoReturn:
        """For when the other ranks do not come to hear of the fault."""
        assert self.fault is not None
        is_input = isinstance(self.fault, InputError)
        cause, code = (str(self.fault), 2) if is_input else guard.describe(self.fault)
        guard.abort(f"{self._where}, ends the job:\n{cause}", code)

    def close(self) -> None:
        self._group_mailbox.close()

    @property
    def _where(self) -> str:
        return f"rank {self._comm.rank} of {self._comm.size}, {self.activity}"


def reason_for(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())
