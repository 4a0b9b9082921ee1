"""A case file's text to a validated `Case`, with every refusal in plain words."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from dbfe_fem.case.schema import FORMAT, Case
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.problem.faults import explain_fault
from dbfe_fem.problem.scope import Scope
from dbfe_fem.symbolic.parser import shown

_SYNTAX_HINTS = {
    "[\u201c\u201d\u2018\u2019\u201e]": "Use straight quotes.",
    "[\u2212\u2013]": "Type the minus sign as -.",
    r'"[^"]*\\': "Write paths with /, or in single quotes.",
    r"^\s*\[": "A table may stand only once; repeat [[boundary]] and the like with double brackets.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"^[^=]*[^\x00-\x7f][^=]*=": "Put a key with special letters in quotes.",
    "": "Give each key once, as key = value, with text and expressions in quotes and numbers like 0.5.",
}


def read_case(text: str, replace: Mapping[str, float], end: float | None) -> tuple[Case, Scope]:
    document = _toml(text)
    version = document.get("format", FORMAT)
    if isinstance(version, int | float) and version > FORMAT:
        raise InputError(
            f"format = {version}: this file is for a newer dbfe-fem, and this one reads format {FORMAT}. "
            "Upgrade the package."
        )
    for key in document:  # first, since a misspelt [parameters] would otherwise show as unknown names
        if key not in Case.model_fields:
            raise InputError(f"'{key}' is not a known table. {suggestion(key, Case.model_fields)}")
    if end is not None and "time" not in document:
        raise InputError(
            f"The case has no [time], and so is steady: it cannot run until t = {end:g}. Add [time]."
        )
    if end is not None and isinstance(document["time"], dict):
        document["time"]["end"] = float(end)
    scope = Scope(document, replace)
    try:
        case = Case.model_validate(document, context=scope)
    except ValidationError as error:
        messages = [explain_fault(fault, document) for fault in error.errors()]
        raise InputError("\n  ".join(messages[:5])) from None
    if case.equation and case.equations:
        raise InputError(
            "[equation] and [equations] are both there. Give each field a table [equations.NAME]."
        )
    if not case.by_field:
        raise InputError("[equation] is missing. Add it.")
    return case, scope


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub("[\u00a0\u202f]", " ", text))  # pasted text brings no-break spaces
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply. Flatten them.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = next(hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line[:500]))
        raise InputError(f"this is not valid TOML: {error}, in {shown(line.strip())}. {hint}") from None
