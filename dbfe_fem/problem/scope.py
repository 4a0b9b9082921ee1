"""The names of a case file, and the expressions written in them."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.symbolic.expression import COORDINATES, Expression, state, symbol
from dbfe_fem.symbolic.parser import KEYWORDS, NAME, names_in, parse, shown
from dbfe_fem.symbolic.state import slot_of

_VARIABLES = (*COORDINATES, "t", "u")
_SECTIONS = ("constants", "parameters", "fields", "series", "maps", "stores", "equations")


def map_symbol(name: str) -> str:
    """Not the name itself, which may be an unknown's in another experiment."""
    return f"<{name}>"


def spoken(names: Iterable[str]) -> str:
    """Symbols as the user wrote them."""
    return ", ".join(sorted(name.strip("<>").replace("@", "") for name in names))


class Scope:
    """Parses expressions with the constants folded in, and remembers them for the checks that come later."""

    def __init__(self, document: Mapping[str, Any], replace: Mapping[str, float]) -> None:
        self.sections = _declarations(document)
        self.names = {name: symbol(name) for name in (*_VARIABLES, *self.sections)}
        self.names |= {name: symbol(map_symbol(name)) for name in document.get("maps", {})}
        self.names |= {name: state(name) for name in document.get("stores", {})}
        if "equations" in document:
            del self.names["u"]
            self.names |= {name: state(name) for name in document["equations"]}
        self._is_steady = "time" not in document
        self._parsed: dict[str, tuple[str | float, Expression]] = {}
        constants = dict(document.get("constants", {}))
        for name, value in replace.items():
            if name not in constants:
                raise InputError(f"'{name}' is not in [constants]. {suggestion(name, constants)}")
            constants[name] = float(value)
        for name in _dependency_order(constants):
            self.names[name] = parse(constants[name], f"constants.{name}", self.names)

    def define(self, histories: Mapping[str, Expression]) -> None:
        """Put measured histories in the place of their names, in the constants too."""
        self.names = {name: value.substitute(histories) for name, value in self.names.items()}

    def expression(
        self, text: str | float, key: str, *, may_hold_u: bool = False, is_read: bool = False
    ) -> Expression:
        """What `is_read` by a sensor may hold the solution's derivatives too."""
        result = parse(text, key, self.names)
        if result.state and not (may_hold_u or is_read):
            raise InputError(
                f"{key} = {shown(text)}: {slot_of(result.state[0]).field} may stand only in source, "
                "diffusivity, flux, transfer and measures. Remove it here."
            )
        for slot in (slot for slot in map(slot_of, result.state) if slot.axis is not None):
            if not is_read or self.sections.get(slot.field) == "stores":
                raise InputError(
                    f"{key} = {shown(text)}: diff may stand only in measures, and not of a store. Remove it."
                )
        if "t" in result.names and self._is_steady:
            raise InputError(
                f"{key} = {shown(text)} depends on t, but the case has no [time], and so is steady. Add "
                "[time], or remove t."
            )
        self._parsed[key] = text, result
        return result

    def check_coordinates(self, gdim: int) -> None:
        for key, (text, expression) in self._parsed.items():
            axes = {COORDINATES[axis] for _, axis in map(slot_of, expression.state) if axis is not None}
            if beyond := sorted((expression.names | axes).intersection(COORDINATES[gdim:])):
                raise InputError(
                    f"{key} = {shown(text)}: the mesh is {gdim}-dimensional, so it has no {beyond[0]}. "
                    f"Use only {', '.join(COORDINATES[:gdim])}."
                )

    def used(self) -> frozenset[str]:
        return frozenset().union(*(expression.names for _, expression in self._parsed.values()))


def _declarations(document: Mapping[str, Any]) -> dict[str, str]:
    """The section that declares each name."""
    sections: dict[str, str] = {}
    for section in _SECTIONS:
        entries = document.get(section, {})
        if not isinstance(entries, dict):
            raise InputError(f"{section} = {shown(entries)}: this must be a table. Write [{section}].")
        for name in entries:
            key = f"{section}.{name}"
            if not NAME.fullmatch(name):
                raise InputError(f"{key}: a name is letters, digits and _, with no digit first. Rename it.")
            if name in KEYWORDS or (name in _VARIABLES and key != "equations.u"):
                raise InputError(f"{key}: '{name}' is reserved in expressions. Choose another name.")
            if name in sections:
                raise InputError(f"{key}: '{name}' is also declared in [{sections[name]}]. Rename one.")
            sections[name] = section
    return sections


def _dependency_order(constants: Mapping[str, Any]) -> list[str]:
    needs = {
        name: [other for other in names_in(text) if other in constants] if isinstance(text, str) else []
        for name, text in constants.items()
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"constants.{cycle[0]} is defined by itself, in the cycle {' -> '.join(cycle)}. "
            "Give one of them a number."
        ) from None
