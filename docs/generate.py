"""Writes sections.md from the declarations:  ./with-env python docs/generate.py"""

import inspect
import json
import re
from pathlib import Path

from tfmpi.calculations import keys
from tfmpi.solvers.section import SECTIONS, kind_of

HEAD = """\
# Sections and their results

An [input file](input.md) has one of these sections, and perhaps `[self_consistent]` beside it.
 A key without a default must be given.
A list of numbers, or of pairs, may also be written as `{ start = ..., stop = ..., count = ... }`.
Pairs may also follow a path, as in `{ corners = [[0, 0], [1, 0], [1, 1]], count = 50 }`.

Each result has the dimensions of the sweep, then `sample`, and then those that its table gives.
A result that does not apply to a request is left out, and `.to_dataset()` uses the same names.
[Result files](format.md) explains noises and averages. `generate.py` writes this page.
"""
# For the keys that the function's docstring leaves out.
BY_KIND = {
    "off in a file": "Keep the result of this name",
    "on in a file": "Keep the result of this name",
    "contacts": 'Each is a side, or `{ side = "top", start = 20, stop = 34 }`. With `lead = true` '
    "it is a [lead](transport.md#leads)",
    "vectors": 'The number of random vectors, or `"exact"` for the exact trace',
    "matrices in a file": "`{ name = matrix, ... }`: the local density is also kept "
    "[for each of these](green.md#greens-functions)",
    "dielectric constant in a file": "With `[units]`, the mean relative permittivity of the two "
    "sides, in place of `coulomb`",
    "probes in a file": "`{ name = [source, drain, plus, minus], ... }`: each of these resistances "
    "is a result",
    "cuts in a file": "`{ name = { x = 20 }, ... }`, or with `y`, and optionally `start` and "
    "`stop`: the current through each is a result",
    "regions in a file": "`{ name = field, ... }`: the probability in each is a result",
    "initial state in a file": "`{ centre = [x, y], momentum = [kx, ky], width = w }` with an "
    'optional `spinor = [1, "1j"]`; `{ file = "chi.npy" }`; [a stored state]'
    "(input.md#going-on-from-a-result); or `{ eigenstate = E }` for the level nearest to E",
}
OTHERS = {"smooth": "Use [smoothed fields](interactions.md#the-staggered-term) in the correlations"}


def meanings(function):
    """From lines of the docstring such as "near, window: energies."."""
    found = re.findall(r"^([\w, ]+): (.*(?:\n    .*)*)", inspect.getdoc(function), re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in found for name in names.split(", ")}


def key_rows(kind):
    fields = keys.document().model_fields[kind].annotation.__args__[0].model_fields
    described = meanings(SECTIONS[kind].check)
    for name, key in keys.keys_of(kind).items():
        text = OTHERS.get(name) or BY_KIND.get(kind_of(key)) or described[name]
        default = "" if fields[name].is_required() else fields[name].default
        default = "none" if default in (None, {}, []) else default != "" and json.dumps(default)
        text = (text[0].upper() + text[1:]).removesuffix(".").replace("|", r"\|")
        yield f"| `{name}` | {default or ''} | {text} |"


def result_rows(kind):
    declared = SECTIONS[kind].result.declared
    for name, output in declared.items():
        if name not in {each.error for each in declared.values()}:
            names = f"`{name}`" + f", `{output.error}`" * bool(output.error)
            unit = "" if output.unit == "1" else f"`{output.unit}`"
            yield f"| {names} | {', '.join(output.dims)} | {unit} | {output.meaning} |"


def page():
    lines = [HEAD]
    for kind in sorted(SECTIONS):
        summary = inspect.getdoc(SECTIONS[kind].check).splitlines()[0]
        lines += [f"## {kind}", "", summary, "", "| Key | Default | Meaning |", "|---|---|---|"]
        lines += [*key_rows(kind), "", "| Result | Dimensions | Unit | Is |", "|---|---|---|---|"]
        lines += [*result_rows(kind), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("sections.md").write_text(page())
