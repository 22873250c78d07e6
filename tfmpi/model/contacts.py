"""Contacts: the stretches of a lattice's sides through which current enters and leaves."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError, keys_within
from tfmpi.model.lattice import Lattice, Wall

SIDES = ("left", "right", "bottom", "top")


@dataclass(frozen=True)
class Contact:
    """An ideal contact, for tf.scattering.

    side: "left", "right", "bottom" or "top". Left is x = 0, and bottom is y = 0.
    start, stop: it covers the cells start <= n < stop along that side, by default all.

    >>> probe = tf.Contact("top", 20, 34)
    """

    side: str
    start: int = 0
    stop: int | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            side=check.choice("side", self.side, SIDES),
            start=check.whole("start", self.start, least=0),
            stop=None if self.stop is None else check.whole("stop", self.stop, least=0),
        )
        if self.stop is not None and self.stop <= self.start:
            problem = f"this leaves the contact empty. Give more than start = {self.start}."
            raise InputError(problem, "stop", self.stop)


@dataclass(frozen=True)
class Lead(Contact):
    """A semi-infinite lead of the sample's own material, for tf.scattering.

    It repeats the outermost line of its cells for ever, with their shape, walls, terms and flux,
    but without any tf.Disorder. Its channels are its propagating modes. The arguments are those of
    tf.Contact.

    >>> ribbon = tf.Model(tf.Lattice(5, 20, "wall"))
    >>> round(tf.scattering(ribbon, 0.3, [tf.Lead("left"), tf.Lead("right")]).conductance, 9)
    2.0
    """


@dataclass(frozen=True, eq=False)
class Terminal:
    """A contact on a given lattice."""

    side: int  # in SIDES
    cells: Array  # along the side: those of its stretch that are inside the shape
    is_lead: bool = False

    @property
    def axis(self) -> int:
        """Of its normal."""
        return self.side // 2

    @property
    def is_high(self) -> bool:
        return bool(self.side % 2)

    def sites(self, lattice: Lattice) -> tuple[Array, Array]:
        """The x and y of its cells."""
        line = np.full_like(self.cells, lattice.size[self.axis] - 1 if self.is_high else 0)
        return (self.cells, line) if self.axis else (line, self.cells)


def checked_contacts(given: Any) -> tuple[Contact, ...]:
    if isinstance(given, str | Contact) or not np.iterable(given) or not len(given := list(given)):
        problem = 'give a list of sides or contacts, such as ["left", "right"].'
        raise InputError(problem, "contacts", given)
    for number, each in enumerate(given):
        with keys_within(f"contacts.{number}"):
            given[number] = each if isinstance(each, Contact) else Contact(each)
    return tuple(given)


def terminals_of(lattice: Lattice, contacts: Any, block: int = 1) -> tuple[Terminal, ...]:
    terminals = []
    for number, contact in enumerate(checked_contacts(contacts)):
        with keys_within(f"contacts.{number}"):
            if contact.start % block or (contact.stop or 0) % block:
                raise InputError(
                    "order = 4 has blocks of 2 x 2 sites. Give an even start and stop."
                )
            terminals.append(_terminal(lattice, contact))
    for (m, first), (n, second) in combinations(enumerate(terminals), 2):
        if first.side == second.side and len(shared := np.intersect1d(first.cells, second.cells)):
            raise InputError(
                f"contacts {m} and {n} overlap on the {SIDES[first.side]} side, from cell "
                f"{shared[0]} to {shared[-1]}. Give each cell to one of them.",
                "contacts",
            )
    return tuple(terminals)


def opened(lattice: Lattice, terminals: tuple[Terminal, ...]) -> Lattice:
    """An axis with a contact does not wrap."""
    axes = {terminal.axis for terminal in terminals}
    along_x, along_y = (
        Wall() if axis in axes and not isinstance(end, Wall) else end
        for axis, end in enumerate(lattice.ends)
    )
    return lattice.with_ends((along_x, along_y))


def _terminal(lattice: Lattice, contact: Contact) -> Terminal:
    side = SIDES.index(contact.side)
    length = lattice.size[1 - side // 2]
    stop = length if contact.stop is None else contact.stop
    if stop > length or contact.start >= length:
        raise InputError(
            f"the {contact.side} side has only {length} cells, so that this contact would be "
            "empty there. Move it on to the lattice.",
            *(("stop", stop) if stop > length else ("start", contact.start)),
        )
    edge = -1 if side % 2 else 0
    inside = lattice.cuts(lattice.inside, side // 2, range(edge, edge + 1))[0]
    cells = contact.start + np.flatnonzero(inside[contact.start : stop])
    if not len(cells):
        raise InputError(
            f"this contact is empty: the shape does not reach the {contact.side} side there. "
            "Move the contact, or widen the shape."
        )
    return Terminal(side, cells, isinstance(contact, Lead))
