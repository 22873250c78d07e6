"""The two ways in which tfmpi refuses to give a number."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

_NO_VALUE = object()


class InputError(ValueError):
    """The request cannot be met as it stands. The message names the key, its value and the way out.

    >>> print(tf.InputError("this is too small. Give 1 or more.", "nx", 0))
    nx = 0: this is too small. Give 1 or more.
    """

    def __init__(self, problem: str, key: str = "", value: object = _NO_VALUE) -> None:
        super().__init__(problem)
        self._problem = problem
        self._key = key
        self._value = "" if value is _NO_VALUE else f" = {_brief(value)}"

    def __str__(self) -> str:
        return f"{self._key}{self._value}: {self._problem}" if self._key else self._problem


class LatticeTooFine(InputError):
    """coarsening: the factor on the lattice constant that avoids it, if that is known."""

    coarsening: float | None = None


class ConvergenceError(RuntimeError):
    """A computation failed one of its own checks. The message says what to try.

    A task of tf.sweep may raise it too, to have its sample recorded as failed and retried later.

    >>> failure = tf.ConvergenceError("the fit did not settle")
    """


class SingularMatrixError(ConvergenceError):
    """A factorization met a zero pivot. Callers move the shift, or pivot differently."""


@contextmanager
def keys_within(section: str, only: Iterable[str] | None = None) -> Iterator[None]:
    """Turn an argument's name into its key in an input file: nx becomes lattice.nx."""
    try:
        yield
    except InputError as error:
        if only is None or error._key.split(".")[0] in only:
            error._key = f"{section}.{error._key}" if error._key else section
        raise


@contextmanager
def with_context(sentence: str) -> Iterator[None]:
    """Add a last line to the message, once."""
    try:
        yield
    except InputError as error:
        if sentence and not error._problem.endswith(sentence):
            error._problem += f"\n{sentence}"
        raise


@contextmanager
def complex_pairing_explained() -> Iterator[None]:
    """Every refusal of a complex number asks for a real one."""
    try:
        yield
    except InputError as error:
        if error._key == "pairing" and "real number" in error._problem:
            error._problem += (
                "\nFor a complex Δ, give |Δ| as pairing and its angle as pairing_phase."
            )
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.6)
    if nearest:
        longer = [choice for choice in choices if choice.endswith(f"_{word.lower()}")]
        names = (f'"{choices[name]}"' for name in dict.fromkeys(nearest + longer))
        return f"Did you mean {' or '.join(names)}?"
    return f"Choose from {', '.join(choices.values())}."


def _brief(value: object) -> str:
    if isinstance(shape := getattr(value, "shape", None), tuple) and shape:
        return f"an array of shape {shape}"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    if hasattr(value, "__name__"):
        return f"{value.__name__}(...)"
    if isinstance(value, list) and any(hasattr(part, "shape") for part in value):
        text = f"[{', '.join(map(_brief, value))}]"
    else:
        text = f'"{value}"' if isinstance(value, str) else repr(value)
    return text if len(text) <= 90 else text[:86] + " ..."
