"""Arithmetic on arrays, written as in Python. The text is parsed and walked, never executed."""

import ast
import functools
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tfmpi._types import Array
from tfmpi.errors import InputError, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 100

CONSTANTS = {"pi": np.pi, "e": np.e}
VARIABLES_OF_A_FIELD = ("x", "y", "t", "nx", "ny")
MOMENTA = ("kx", "ky")
NO_MOMENTUM = (
    "A field depends on the position. Give a momentum as the third entry of one of the terms, "
    'as in ("z", 0.1, "kx**2 + ky**2"), or in an input file as its key momentum.'
)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test that gives 0 or 1, and NaN for NaN, so that sqrt(-1) < 2 is an error and not false."""

    def apply(*values: Array) -> Any:
        undefined = functools.reduce(np.logical_or, map(np.isnan, values))
        return np.where(undefined, np.nan, test(*values))

    return apply


def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition, if_true, if_false))


def _and(left: Array, right: Array) -> Array:
    return _where(left, right, left)


def _or(left: Array, right: Array) -> Array:
    return _where(left, left, right)


_UNARY_NAMES = "sin cos tan arcsin arccos arctan sinh cosh tanh exp log log10 sqrt abs sign"
# Each name stands for a function and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY_NAMES.split()},
    **{name: (getattr(np, name), 1) for name in ("floor", "ceil", "round")},
    **{name: (getattr(np, name), 2) for name in ("arctan2", "hypot", "minimum", "maximum")},
    **{name: (getattr(special, name), 1) for name in ("erf", "erfc")},
    "int": (np.trunc, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (_where, 3),
}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _truth(np.logical_not),
    ast.And: _and,
    ast.Or: _or,
    ast.Lt: _truth(np.less),
    ast.LtE: _truth(np.less_equal),
    ast.Gt: _truth(np.greater),
    ast.GtE: _truth(np.greater_equal),
    ast.Eq: _truth(np.equal),
    ast.NotEq: _truth(np.not_equal),
}
_ADVICE: dict[type[ast.AST], str] = {
    ast.BitXor: "^ is not a power. Write ** instead, as in x**2.",
    ast.BitAnd: '& is not allowed. Write "and" instead.',
    ast.BitOr: '| is not allowed. Write "or" instead.',
    ast.Tuple: "a comma is not allowed here. Write decimals with a point, as in 0.5.",
    ast.Attribute: "a dot is not allowed here. Write sin(x) and pi, without a module's name.",
}


class ParsedFormula(NamedTuple):
    source: str  # the text as Python reads it, to which the positions in the tree refer
    tree: ast.expr
    names: frozenset[str]


class Expression:
    """A formula in the given variables, with the given constants filled in."""

    def __init__(
        self,
        key: str,
        text: str,
        variables: Iterable[str] = (),
        constants: Mapping[str, object] | None = None,
    ) -> None:
        known = {**CONSTANTS, **(constants or {})}
        try:
            names = parse(text).names
            self.variables = names & set(variables)
            self._constants = {
                name: _constant(name, known, variables) for name in sorted(names - self.variables)
            }
        except ValueError as error:
            raise InputError(str(error), key, text) from None
        self.text = text

    def __call__(self, **variables: Any) -> Array:
        # Floats throughout: 9**9**9 is then infinite at once, which callers refuse.
        values = {name: np.asarray(variables[name], dtype=float) for name in self.variables}
        with np.errstate(all="ignore"):
            return np.asarray(_value(parse(self.text).tree, self._constants | values), dtype=float)

    def at(self, x: Array, y: Array, time: float, **others: Any) -> Array:
        """Of a field, as what broadcasts to [x, y]."""
        return self(x=x[:, None], y=y, t=time, **others)

    def __repr__(self) -> str:
        return f'"{self.text}"'


def names_in(text: str) -> frozenset[str]:
    """The names that a formula uses; none, if the text is no formula."""
    try:
        return parse(text).names
    except ValueError:
        return frozenset()


def is_momentum(name: str) -> bool:
    return name.lower().replace("_", "") in MOMENTA


def _constant(name: str, known: Mapping[str, Any], variables: Iterable[str]) -> float:
    if name not in known:
        advice = suggestion(name, [*variables, *known])
        advice = "A formula holds only real numbers." if name.lower() in ("i", "j") else advice
        advice = NO_MOMENTUM if is_momentum(name) and "x" in variables else advice
        advice = 'For k², write "kx**2 + ky**2".' if name == "k" and "kx" in variables else advice
        raise ValueError(f'"{name}" is not defined. {advice}')
    if not isinstance(known[name], int | float):
        raise ValueError(f'"{name}" is {known[name]!r} here. Use only numbers in a formula.')
    return float(known[name])


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> ParsedFormula:
    """Raises ValueError if the text is no formula."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula has at most {MAX_LENGTH} characters. Give an array instead.")
    # Word processors and PDF files change the minus sign and the spaces.
    source = " ".join(text.replace("−", "-").replace("–", "-").split()).replace("π", "pi")
    if "#" in source:
        raise ValueError("# is not allowed. Put the comment outside the formula.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "nested too deeply")
        raise ValueError(
            f"this is not a formula ({cause}). Write it as in Python, such as 2 * sin(pi * x / 10)."
        ) from None
    values = defaultdict[str, Any](np.float64)
    with np.errstate(all="ignore"):
        _value(tree, values)  # a trial, which meets every name and every fault
    return ParsedFormula(source, tree, frozenset(values))


def _value(node: ast.AST, values: Mapping[str, Any], depth: int = 0) -> Any:
    if depth > MAX_DEPTH:
        raise ValueError(f"this is nested over {MAX_DEPTH} levels deep. Split it into a list.")

    def of(*children: ast.AST) -> list[Any]:
        return [_value(child, values, depth + 1) for child in children]

    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number if abs(number) < 1e308 else np.inf)
        case ast.Name(id=name):
            return values[name]
        case ast.UnaryOp():
            return _operator(node.op)(*of(node.operand))
        case ast.BinOp():
            return _operator(node.op)(*of(node.left, node.right))
        case ast.BoolOp():
            return functools.reduce(_operator(node.op), of(*node.values))
        case ast.IfExp():
            return _where(*of(node.test, node.body, node.orelse))
        case ast.Compare():
            tests, terms = [_operator(op) for op in node.ops], of(node.left, *node.comparators)
            links = zip(tests, itertools.pairwise(terms), strict=True)
            return functools.reduce(_and, (test(*sides) for test, sides in links))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name not in FUNCTIONS:
                raise ValueError(f'there is no function "{name}". {suggestion(name, FUNCTIONS)}')
            function, count = FUNCTIONS[name]
            if len(node.args) != count:
                raise ValueError(f"{name} takes {count} argument(s), not {len(node.args)}.")
            return function(*of(*node.args))
        case ast.Call(func=ast.Attribute()):
            raise _refusal(node.func)
    raise _refusal(node)


def _operator(node: ast.AST) -> Callable[..., Any]:
    if type(node) not in _OPERATORS:
        raise _refusal(node)
    return _OPERATORS[type(node)]


def _refusal(node: ast.AST) -> ValueError:
    general = "only arithmetic is allowed: real numbers, names, + - * / // % **, tests, functions."
    return ValueError(_ADVICE.get(type(node), general))
