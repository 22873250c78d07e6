"""The units that an input's formulas give to the names of its sweep."""

import math

import pytest

from tfmpi.config.sweep_units import factors, forgotten_unit, sweep_units


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("round(L * nm)", ["L", "nm"]),
        ("−1e3*π * (a+b)", ["1e3", "pi", "a+b"]),
        ("-(B * tesla)", ["B", "tesla"]),
        ("1 / nm", ["1", "1 / (nm)"]),
        ("a * b + c", ["a * b + c"]),
        ("a if b else c", ["a if b else c"]),
        ("gate map.txt", []),
        ("round()", []),
        ("*".join("a" * 4000), []),
    ],
    ids=lambda given: str(given)[:20],
)
def test_factors(text, expected):
    assert factors(text) == expected


@pytest.mark.parametrize(
    ("model", "values", "unit"),
    [
        ({"mass": " q "}, [0.1], "hbar v/a"),
        ({"mass": {"disorder": "q"}}, [0.1], "hbar v/a"),
        ({"flux": "-tesla * q"}, [1], "T"),
        ({"nx": "round(q * nm)"}, [1], "nm"),
        ({"mass": "q * meV * (1 if x > 5 * nm else 0) / 2"}, [1], "meV"),
        ({"mass": "q * meV * 1000"}, [1], None),
        ({"mass": "q / meV"}, [1], None),
        ({"mass": "q * meV * cos(q * x)"}, [1], None),
        ({"mass": "q * meV", "flux": "q * tesla"}, [1], None),
        ({}, [0, "meV", "-(a + 2) * meV / 3"], "hbar v/a"),
        ({}, {"start": 0.0, "stop": "2 * ps", "count": 5}, "a/v"),
        ({}, [0], None),
        ({}, [0.1, "2 * meV"], None),
        ({}, ["1 / nm"], "1/a"),
        ({}, ["nm * nm"], None),
        ({}, ["meV / nm"], None),
        ({}, None, None),
    ],
)
def test_the_unit_of_a_swept_name(model, values, unit):
    assert sweep_units({"units": {}, "model": model}, {"q": values}).get("q") == unit


def test_without_a_units_section_the_constants_are_ordinary_names():
    assert sweep_units({"model": {"mass": "q * meV"}}, {"q": ["2 * nm"]}) == {}


@pytest.mark.parametrize(
    ("top", "warns"), [(1, True), ("2e1", True), (0.9, False), (math.inf, False)]
)
def test_only_a_large_plain_energy_has_forgotten_its_unit(top, warns):
    assert bool(forgotten_unit({"units": {}, "spectrum": {"window": [0, top]}}, {})) == warns
