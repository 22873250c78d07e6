"""[moments]: a whole calculation, which gives a number, a curve and a map of the potential."""

from tfmpi import _arguments as check
from tfmpi.model.model import Model
from tfmpi.model.units import ENERGY
from tfmpi.solvers.result import Result, output
from tfmpi.solvers.section import Calculation, section


class Moments(Result):
    peak: float = output("", "highest potential", ENERGY)
    moments: list = output("power", "mean of a power of the potential")
    excess: list = output("x y", "potential above its mean", ENERGY)


@section
def moments(model: Model, highest: int = 2) -> Calculation[Moments]:
    powers = range(check.whole("highest", highest) + 1)

    def solve(comm):
        v = model.system.fields["potential"].whole()
        return Moments(v.max(), [(v**n).mean() for n in powers], v - v.mean())

    return Calculation(solve, sizes={"power": len(powers)})
