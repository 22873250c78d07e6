"""A bar on a terminal, and lines in a log otherwise."""

import sys
import time

from tqdm import tqdm

from tfmpi.parallel.comm import Comm
from tfmpi.parallel.mailbox import Mailbox


class Progress:
    """Each group reports its finished tasks now and then, and rank 0 shows their sum."""

    def __init__(self, total: int, comm: Comm, group: Comm, mailbox: Mailbox) -> None:
        self._total, self._comm, self._group, self._mailbox = total, comm, group, mailbox
        has_bar = comm.rank == 0 and total and sys.stderr.isatty()
        self._bar = tqdm(total=total, unit="task", ncols=80) if has_bar else None
        self._start, self._next_report, self._next_line = time.monotonic(), 0.0, 0.0
        self._shown = (0, "")
        self.unreported = 0
        self.has_advanced = False  # whether this group has done anything that a later run keeps

    def update(self, detail: str = "", at_once: bool = False) -> None:
        elapsed = time.monotonic() - self._start
        if not at_once and elapsed < self._next_report:
            return
        self._next_report = elapsed + 0.2 + 0.01 * self._comm.size
        if self.unreported and self._group.rank == 0:
            self._mailbox.report_progress(self.unreported)
        self.unreported, done = 0, self._mailbox.tasks_done
        if self._bar is not None:
            self._bar.n = done
            self._bar.set_postfix_str(detail)
        elif self._comm.rank == 0 and (elapsed >= self._next_line or done == self._total):
            self._print(done, detail, elapsed)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _print(self, done: int, detail: str, elapsed: float) -> None:
        if (done, detail) == self._shown:
            return
        self._shown, self._next_line = (done, detail), elapsed + min(max(elapsed / 4, 5), 300)
        line = f"tfmpi: {done} of {self._total} tasks in {tqdm.format_interval(elapsed)}"
        if 0 < done < self._total:
            line += f", about {tqdm.format_interval(elapsed * (self._total / done - 1))} left"
        print(f"{line}; {detail}" if detail else line, file=sys.stderr, flush=True)
