"""What each command does. The docstrings are its help."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py

from tfmpi._launcher import launched
from tfmpi.calculations import keys
from tfmpi.calculations.input_file import InputFile
from tfmpi.calculations.study import Study
from tfmpi.cli.doctor import examine
from tfmpi.config.text import read_toml
from tfmpi.errors import InputError, suggestion
from tfmpi.parallel.comm import world
from tfmpi.results.shards import merge_shards, shard_path
from tfmpi.scheduler import run as scheduler
from tfmpi.scheduler.stopping import EXIT_CODE, watching_for_stop
from tfmpi.solvers import memory

_PACKAGE = Path(__file__).parents[1]


def run(
    input: Path,
    output: Path | None,
    changes: Sequence[str],
    ranks_per_task: int | None,
    time_limit: float,
    shard: tuple[int, int],
    overwrite: bool,
    draw: bool,
) -> None:
    """Run an input file. The same command resumes.

    PETSc and SLEPc options, such as -eps_monitor, pass through.
    """
    with watching_for_stop(time_limit) as signals:
        if launched()[1] > 1:
            world()  # so that a fault which all ranks find is reported once
        study = Study(input, changes, ranks_per_task)
        comm = world()
        if comm.rank == 0:
            study.warn_of_unused_names()
            if study.lattice_error:
                print(f"tfmpi: the lattice's error: {study.lattice_error}.", file=sys.stderr)
        output = _destination(input, output, shard)
        plan = study.plan(output, shard=shard, overwrite=overwrite)
        report = scheduler.run(plan, study.runner(plan), signals)

        def summarize() -> None:
            if comm.rank == 0 and not report.left:
                status(output)
                if draw and report.failed < plan.tasks:
                    plot(output, None)

        comm.raising_together(summarize)
        scheduler.conclude(plan, report)


def _destination(input: Path, output: Path | None, shard: tuple[int, int]) -> Path:
    if output is None:
        output = Path(input.name).with_suffix(".h5")
        output = shard_path(output, *shard) if shard[1] > 1 else output
    if output.is_dir() or (output.exists() and output.samefile(input)):
        problem = "this is a folder, or the input itself. Give a name that ends in .h5."
        raise InputError(problem, "--output", str(output))
    return output


def check(input: Path, changes: Sequence[str], ranks_per_task: int | None) -> None:
    """Validate an input file, and say how large the run is. Needs no MPI."""
    study = Study(input, changes, ranks_per_task)
    study.warn_of_unused_names()
    plan = study.plan(Path(), estimate=True)
    output = plan.layout().bytes + 2e4
    per_rank = memory.PER_PROCESS + study.memory / study.ranks_per_task
    print(f"{input}: valid [{study.kind}]")
    print(f"  tasks: {plan.tasks} ({plan.tasks // plan.samples} points x {plan.samples} samples)")
    print(f"  memory: about {_size(per_rank)} a rank, with ranks_per_task = {study.ranks_per_task}")
    print(f"  output: about {_size(output)}")
    if study.lattice_error:
        print(f"  lattice's error: {study.lattice_error}")


def status(result: Path) -> None:
    """Show progress, failures and averages, also while the job runs."""
    from tfmpi.analysis import tables  # xarray is slow to import, and most ranks never need it

    print(tables.status(result), flush=True)


def plot(result: Path, output: Path | None, changes: Sequence[str] = (), **options: Any) -> None:
    """Draw a result, or the model of an input file. A .gif animates an evolution."""
    from tfmpi.analysis import figure  # and so is Matplotlib

    is_input = figure.is_input_file(result)
    output = output or (
        Path(f"{result.stem}-model.png") if is_input else result.with_suffix(".png")
    )
    _refuse_unfit_destination(output)
    if changes and not is_input:
        raise InputError("this changes an input file. For a result, use --select.", "--set")
    source = InputFile(read_toml(result, changes), result.parent) if is_input else result
    for name in ("select", "collapse"):
        options[name] = None if options.get(name) is None else dict(options[name])
    figure.plot(source, output, **options)
    print(f"figure: {output}")


def export(result: Path, output: Path | None, names: list[str] | None) -> None:
    """Write averages with their standard errors and counts, as CSV."""
    from tfmpi.analysis import tables

    text = tables.export(result, names)
    if output is None:
        print(text, end="")
    else:
        _refuse_unfit_destination(output)
        # Without the mark, spreadsheets garble accents.
        output.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")


def merge(shards: Sequence[Path], output: Path | None, overwrite: bool) -> int:
    """Join the files of a job array. Exits with 75 if tasks are missing; run then fills them in."""
    output = output or shards[0].with_name(re.sub(r"\.shard-\d+-of-\d+", "", shards[0].name))
    gaps = merge_shards(shards, output, overwrite, keys.with_defaults)
    status(output)
    for gap in gaps:
        print(f"tfmpi: {gap}.", file=sys.stderr)
    return EXIT_CODE if gaps else 0


def example(name: str | None, output: Path | None) -> None:
    """Write out one of the shipped input files, or list them."""
    # A wheel has them inside the package, and a checkout beside it.
    folder = next(
        path for path in (_PACKAGE / "inputs", _PACKAGE.parent / "inputs") if path.is_dir()
    )
    known = {
        str(path.relative_to(folder).with_suffix("")): path
        for path in sorted(folder.rglob("*.toml"))
    }
    if name is None:
        for listed, path in known.items():
            first_sentence = re.split(r"(?<!Fig)\.\s", path.read_text("utf-8"))[0]
            print(f"{listed:28}{' '.join(first_sentence.replace('#', '').split())}.")
        return
    source = known.get(name.lower().removesuffix(".toml"))
    if source is None:
        raise InputError(f"there is no such example. {suggestion(name, known)}", "NAME", name)
    output = output or Path(source.name)
    output = output / source.name if output.is_dir() else output
    if output.exists() and output.read_bytes() != source.read_bytes():
        raise InputError(f"{output} exists, and differs. Choose another name with -o.")
    output.write_bytes(source.read_bytes())
    print(f"wrote {output}")


def doctor(folder: Path) -> int:
    """Check the installation and the launcher, and solve a small problem."""
    is_well = True
    for passes, finding in examine(folder):
        is_well &= passes
        if launched()[0] == 0:
            print(f"{'ok  ' if passes else 'FAIL'} {finding}", flush=True)
    return 0 if is_well else 1


def _refuse_unfit_destination(output: Path) -> None:
    if output.suffix.lower() in (".h5", ".toml") or (output.is_file() and h5py.is_hdf5(output)):
        raise InputError(
            "this would overwrite a result or an input. Give another name.", "--output", str(output)
        )
    if not output.parent.is_dir():
        raise InputError("this folder does not exist. Create it first.", "--output", str(output))


def _size(count: float) -> str:
    for size, unit in ((1e12, "TB"), (1e9, "GB")):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e6:.3g} MB"
