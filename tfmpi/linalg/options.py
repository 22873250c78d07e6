"""What the user's PETSc and SLEPc options ask of the choice of algorithm."""

from dataclasses import dataclass

from tfmpi.parallel import stack

_MONITORING = ("_view", "_monitor", "_converged_reason")


@dataclass(frozen=True)
class Options:
    has_petsc: bool
    for_eigensolver: bool  # some option is meant for SLEPc's EPS
    for_svd: bool
    for_factorization: bool  # some option is meant for a factorization of PETSc's own
    shift: float | None  # from -st_shift or -eps_target


def given_options() -> Options:
    names = list(stack.petsc_options())
    settings = [name for name in names if not any(word in name for word in _MONITORING)]
    shifts = [name for name in ("st_shift", "eps_target") if name in names]
    return Options(
        has_petsc=not stack.missing_packages(),
        for_eigensolver=any(name.startswith(("eps_", "st_")) for name in names),
        for_svd=any(name.startswith("svd_") for name in names),
        for_factorization=any(name.startswith("st_") for name in names)
        or any(name.startswith(("pc_", "sub_", "mat_")) for name in settings),
        shift=stack.petsc_number(shifts[0]) if shifts else None,
    )
