"""The tasks of one group of ranks. They are dealt out in turn, which needs no messages."""

import numpy as np

from tfmpi.scheduler.plan import Output
from tfmpi.scheduler.task import Task


class TaskList:
    def __init__(self, output: Output, group: int, groups: int) -> None:
        layout = output.layout
        self._shape = layout.task_shape
        self._values = {name: values.tolist() for name, values in layout.axes.items()}
        # Each group gets a like share of every point, and all points gain samples at one pace.
        own = output.pending[group::groups]
        samples = len(self._values.get("sample", [0]))
        self._numbers = own[np.argsort(own % samples, kind="stable")]
        self._with_data = set(output.with_data.tolist())
        self.left = len(own)

    def current(self) -> Task:
        number = int(self._numbers[-self.left])
        index = tuple(map(int, np.unravel_index(number, self._shape))) if self._shape else ()
        point = {name: v[i] for (name, v), i in zip(self._values.items(), index, strict=True)}
        sample = point.pop("sample", 0)
        return Task(number, index, point, sample, has_data=number in self._with_data)

    def finish(self, task: Task, has_more: bool) -> None:
        if has_more:
            self._with_data.add(task.number)
        else:
            self.left -= 1
