"""The symbols of the state: the value of each of its fields, and their derivatives."""

import re
from functools import cache
from typing import NamedTuple

TIME = 3
"""The axis of a rate, after those of space."""
SPREAD = 4
"""The axis of a test function that meets an integrand which is interpolated from the nodes."""
_STATE_NAME = re.compile(r"(u|@.*)|d(u|@.*)/d([xyzt])", re.DOTALL)


class Slot(NamedTuple):
    """A field of the state, or its derivative along an `axis`. A store is a field with one value."""

    field: str = "u"
    axis: int | None = None

    @property
    def name(self) -> str:
        """Its symbol, which is no name that a user can declare."""
        key = self.field if self.field == "u" else f"@{self.field}"
        return key if self.axis is None else f"d{key}/d{'xyzt'[self.axis]}"

    @property
    def is_rate(self) -> bool:
        return self.axis == TIME

    @property
    def in_space(self) -> "Slot":
        """What a matrix sees of it: a rate is a combination of values."""
        return Slot(self.field) if self.is_rate else self


U = Slot()


def is_state(name: str) -> bool:
    return _STATE_NAME.fullmatch(name) is not None


@cache
def slot_of(name: str) -> Slot:
    match = _STATE_NAME.fullmatch(name)
    assert match is not None
    return Slot((match[1] or match[2]).removeprefix("@"), "xyzt".index(match[3]) if match[3] else None)
