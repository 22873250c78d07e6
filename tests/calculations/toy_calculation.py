"""[moments]: a whole calculation, which gives a number, a curve and a map of the potential."""

from typing import ClassVar

from tfmpi import _arguments as check
from tfmpi.calculations.base import Output, Presentation, SingleCalculation
from tfmpi.calculations.registry import register
from tfmpi.config.schema import Number, Table
from tfmpi.model.model import system_of
from tfmpi.model.units import ENERGY


class Keys(Table):
    highest: Number = 2


@register
class Moments(SingleCalculation):
    name = "moments"
    keys = Keys
    all_outputs: ClassVar = {
        "peak": Output((), ENERGY, "highest potential"),
        "moments": Output(("power",), "1", "mean of a power of the potential"),
        "excess": Output(("x", "y"), ENERGY, "potential above its mean"),
    }
    presentation = Presentation(summary=lambda data: f"record: {float(data.peak.max()):.3f}")

    def __init__(self, section, scope, model, averaged):
        super().__init__(section, scope, model, averaged)
        self.sizes["power"] = check.whole("highest", scope.number("highest", section.highest)) + 1
        self.sizes["x"], self.sizes["y"] = system_of(model).lattice.size
        self._potential = system_of(model).fields["potential"]

    def run(self):
        values = self._potential.whole()
        powers = range(self.sizes["power"])
        moments = [(values**power).mean() for power in powers]
        return {"peak": values.max(), "moments": moments, "excess": values - values.mean()}
