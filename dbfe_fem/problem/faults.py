"""Pydantic's faults in plain words, under the key that the user wrote."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dbfe_fem.errors import suggestion
from dbfe_fem.problem.values import UnknownKey
from dbfe_fem.symbolic.parser import shown

_REASONS = {
    "greater_than": "this must be greater than {gt:g}.",
    "greater_than_equal": "this must be at least {ge:g}.",
    "less_than": "this must be less than {lt:g}.",
    "less_than_equal": "this must be at most {le:g}.",
    "string_type": "this must be text in quotes.",
    "bool_type": "this must be true or false, without quotes.",
    "list_type": "this must be a list, in [ ].",
    "dict_type": "this must be a table of keys and values.",
    "model_type": "this must be one table of keys and values.",
    "too_short": "this is empty. Give at least one entry.",
    "too_long": "this takes at most {max_length} entries.",
}


def explain_fault(fault: Mapping[str, Any], document: Mapping[str, Any]) -> str:
    key, details = _key(fault["loc"], document), fault.get("ctx", {})
    cause = details.get("error")
    if isinstance(cause, UnknownKey):
        return f"{key}.{cause.args[0]} is not a known key. {cause.args[1]}"
    if fault["type"] == "missing":
        return f"{key if '.' in key else f'[{key}]'} is missing. Add it."
    if fault["type"] == "literal_error":
        choices = re.findall("'([^']*)'", details["expected"])
        reason = f"this is not a known choice. {suggestion(str(fault['input']), choices)}"
    elif fault["type"] in _REASONS:
        reason = _REASONS[fault["type"]].format(**details)
    else:
        reason = str(cause or fault["msg"])
    return f"{key} = {shown(fault['input'])}: {reason}"


def _key(location: Sequence[str | int], node: Any) -> str:
    """The key as the user wrote it, without the index of a lone value that stands for a list."""
    key = ""
    for part in location:
        if isinstance(part, str) and not isinstance(node, dict | None):
            continue  # a bare position stands for { at = ... }
        if isinstance(part, str):
            key, node = f"{key}.{part}", node.get(part) if isinstance(node, dict) else None
        elif isinstance(node, list):
            key, node = entry_key(key, part, len(node)), node[part]
    return key[1:]


def entry_key(section: str, index: int, count: int) -> str:
    """How messages name one of several [[section]] tables: counted from 1, and only if there are several."""
    return section if count == 1 else f"{section}[{index + 1}]"
