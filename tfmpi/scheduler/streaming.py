"""Long tasks that yield frames as they go, and checkpoints from which they can go on."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np

from tfmpi._warnings import warn
from tfmpi.results.checkpoint import CheckpointFile, LastState
from tfmpi.results.format import describe_task
from tfmpi.scheduler.task import Runner, Services, Stream, Task, TaskResult
from tfmpi.solvers.progress import Checkpoint


def streaming(stream: Stream, folder: Path, seconds_between_saves: float, marker: str) -> Runner:
    """`marker` names the result that is written last, so that a reader can tell a whole frame."""

    def run(task: Task, services: Services) -> TaskResult | None:
        group, writer = services.group, services.writer
        file = CheckpointFile(task.side_file(folder, is_averaged=False), group)
        last_state = LastState(writer, task.index, group)
        found = file.load(lambda n: writer.checksum_of_frames(task.index, n)) or last_state.load()
        restart, total = found or (None, 0)
        del found
        if restart is None:
            _warn_of_lost_work(task, services, file, marker)
        first_step, frames = (restart.step, restart.frames) if restart else (0, 0)
        checksum = total if group.rank == 0 else 0
        with closing(stream(task.sample, task.point, restart)) as items:
            del restart  # so that its memory goes once the stream has moved on
            last_save = last_pause = 0.0
            for item in items:
                if not isinstance(item, Checkpoint):
                    index, last = (*task.index, frames), {marker: item.pop(marker)}
                    checksum += group.raising_together(writer.write, index, item)
                    checksum += writer.write(index, last)
                    frames += 1
                    continue
                if item.is_last:
                    last_state.save(item, writer.total(checksum))
                    continue
                now = time.monotonic()
                # The first piece includes the set-up, which says nothing about the next.
                piece = now - last_pause if last_pause else 0.0
                last_save = last_save or now
                stops = services.stopping.must_stop(2 * piece, item.progress)
                if stops or group.max(int(now - last_save >= seconds_between_saves)):
                    group.raising_together(writer.sync)  # a checkpoint is no use without its frames
                    file.save(item, writer.total(checksum))
                    services.progress.has_advanced |= item.step > first_step
                    last_save = time.monotonic()
                if stops:
                    return None
                last_pause = time.monotonic()
                del item
        if not file.exists():
            file.remove()  # which may have been begun
            return TaskResult({}, checksum=writer.total(checksum))
        group.raising_together(writer.sync)
        return TaskResult({}, once_saved=[file.remove], checksum=writer.total(checksum))

    return run


def _warn_of_lost_work(task: Task, services: Services, file: CheckpointFile, marker: str) -> None:
    writer, is_damaged = services.writer, file.exists()
    if services.group.rank > 0:
        return
    if is_damaged:
        cause = "its checkpoint, or a frame before it, is damaged"
    elif not np.isnan(writer.read(marker, (*task.index, 0))):
        cause = "an earlier run began it, but left no checkpoint"
    else:
        return
    where = describe_task(writer.layout.axes, task.index)
    warn(f"the task {where} starts again from step 0: {cause}.")
