"""What the user's PETSc and SLEPc options ask of the choice of algorithm."""

from dataclasses import dataclass

from tfmpi.parallel import stack

_MONITORING = ("_view", "_monitor", "_converged_reason", "_error_")
_FOR_FACTORIZATION = ("pc_", "sub_", "mat_", "st_pc_", "st_sub_", "st_mat_")


@dataclass(frozen=True)
class Options:
    has_petsc: bool
    for_eigensolver: bool  # some option is meant for SLEPc's EPS
    for_svd: bool
    for_factorization: bool  # some option is meant for a factorization of PETSc's own
    shift: float | None  # from -st_shift or -eps_target


def given_options() -> Options:
    names = [name for name in stack.petsc_options() if not any(w in name for w in _MONITORING)]
    shifts = [name for name in ("st_shift", "eps_target") if name in names]
    return Options(
        has_petsc=not stack.missing_packages(),
        for_eigensolver=any(name.startswith(("eps_", "st_")) for name in names),
        for_svd=any(name.startswith("svd_") for name in names),
        for_factorization=any(name.startswith(_FOR_FACTORIZATION) for name in names),
        shift=stack.petsc_number(shifts[0]) if shifts else None,
    )
