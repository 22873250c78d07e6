"""A bar on a terminal, and lines in a log otherwise."""

import sys
import time

from tqdm import tqdm

from tfmpi.parallel.comm import Comm
from tfmpi.parallel.mailbox import Mailbox


class Progress:
    """Each group reports its finished tasks now and then, and rank 0 shows their sum."""

    def __init__(self, total: int, comm: Comm, group: Comm, mailbox: Mailbox) -> None:
        self._display = _Display(total) if comm.rank == 0 else None
        self._is_leader, self._mailbox = group.rank == 0, mailbox
        self._interval = 0.2 + 0.01 * comm.size  # seconds
        self._unreported, self._next_report = 0, 0.0
        self.has_advanced = False  # whether this group has done anything that a later run keeps

    def count_task(self) -> None:
        self._unreported += 1

    def update(self, detail: str = "", at_once: bool = False) -> None:
        if not at_once and time.monotonic() <= self._next_report:
            return
        self._next_report = time.monotonic() + self._interval
        if self._unreported and self._is_leader:
            self._mailbox.report_progress(self._unreported)
        self._unreported = 0
        if self._display:
            self._display.show(self._mailbox.tasks_done, detail)

    def close(self) -> None:
        if self._display:
            self._display.close()


class _Display:
    def __init__(self, total: int) -> None:
        self._total, self._start, self._next_line = total, time.monotonic(), 0.0
        self._bar = (
            tqdm(total=total, unit="task", ncols=80) if total and sys.stderr.isatty() else None
        )
        self._shown = (0, "")

    def show(self, done: int, detail: str = "") -> None:
        if (done, detail) == self._shown:
            return
        elapsed = time.monotonic() - self._start
        if self._bar is not None:
            self._shown = done, detail
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(done - self._bar.n)
            if detail:
                self._bar.refresh()
        elif elapsed >= self._next_line or done == self._total:
            self._shown = done, detail
            self._next_line = elapsed + min(max(elapsed / 4, 5), 300)
            rest = elapsed * (self._total / max(done, 1) - 1)
            left = f", about {tqdm.format_interval(rest)} left" if 0 < done < self._total else ""
            line = f"{done} of {self._total} tasks in {tqdm.format_interval(elapsed)}{left}"
            if detail:
                line += f"; {detail}"
            print(f"tfmpi: {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
