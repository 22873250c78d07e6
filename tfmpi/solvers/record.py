"""The algorithms that the solvers have used, for the result file to record."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_PETSC_PARTS = {"slepc", "ksp", "mumps"}
_records: list[set[str]] = []


def note_algorithm(solver: str, *parts: str) -> None:
    for record in _records:
        record.add(f"{solver}: {' + '.join(parts)}")


@contextmanager
def recording_algorithms() -> Iterator[set[str]]:
    _records.append(set())
    try:
        yield _records[-1]
    finally:
        _records.pop()


def solver_record(recorded: dict[str, Any], algorithms: set[str]) -> dict[str, Any]:
    """The `solver` attribute of a result, with more algorithms."""
    algorithms = algorithms | set(recorded.get("algorithms", ()))
    if not algorithms:
        return recorded
    uses_petsc = any(_PETSC_PARTS & set(algorithm.split()) for algorithm in algorithms)
    return recorded | {
        "backend": "petsc" if uses_petsc else "scipy",
        "algorithms": sorted(algorithms),
    }
