"""What the package tells its user: refusals, warnings and progress."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

log = logging.getLogger("dbfe_fem")


class InputError(ValueError):
    """Bad input. The message names the file, the key or row, the value and the remedy."""


class ConvergenceError(ArithmeticError):
    """An iteration failed, or a solution stopped being finite."""


@dataclass(frozen=True)
class Notice:
    """A warning that goes with a result. Programs match `code`; people read `message`."""

    code: str
    message: str


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them."""
    by_lower_case = {name.lower(): name for name in known}
    if near := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    return f"Known here: {', '.join(by_lower_case.values()) or 'none'}."
