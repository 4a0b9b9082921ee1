"""Text to expression trees, by precedence climbing. Nothing here runs the user's text."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from dbfe_fem import limits
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.symbolic.expression import COMPARISONS, COORDINATES, LOGIC, Expression, call, number, state
from dbfe_fem.symbolic.state import slot_of

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "erf", "abs", "min", "max")
KEYWORDS = frozenset({"pi", *FUNCTIONS, *LOGIC})
NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7", "--**")

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_PRECEDENCE = {
    **{"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "**": _POWER, "^": _POWER},
    **dict.fromkeys(COMPARISONS, _COMPARE),
}
_HINTS = {
    "=": "Write == to compare.",
    ",": "Write decimals with a point, and a list as a TOML list.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...).",
}
_TOO_DEEP = f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it."
_TOO_LARGE = (
    f"with its constants written out it has over {limits.EXPRESSION_CHARACTERS:,} parts. Simplify it."
)


def parse(text: str | float, key: str, scope: Mapping[str, Expression]) -> Expression:
    """The tree of a number or formula. `scope` gives every name but pi; `key` is for messages."""
    try:
        return translate(text, scope)
    except InputError as error:
        raise InputError(f"{key} = {shown(text)}: {error}") from None


def translate(text: str | float, scope: Mapping[str, Expression]) -> Expression:
    """As `parse`, for callers that name the key themselves: a refusal gives only the reason."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError("this must be a number, or an expression in quotes.")
    if not isinstance(text, str):
        return _finite(number(text if abs(text) < 1e308 else math.inf))
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"it is longer than {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it.")
    parser = _Parser(text, scope)
    result = parser.expression(_OR, 0)
    parser.expect("")
    _size(result)
    return result


def names_in(text: str) -> list[str]:
    """The names that a formula mentions, whether or not it is well formed."""
    return [token for token in _TOKEN.findall(text) if NAME.fullmatch(token)]


def shown(value: object) -> str:
    """A value as a message quotes it: on one line, and short."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 100 else f"{text[:97]}..."


class _Parser:
    def __init__(self, text: str, scope: Mapping[str, Expression]) -> None:
        # The next token is last, and "" marks the end.
        self.tokens: list[str] = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self.scope = scope
        self.parts = 0

    def expression(self, loosest: int, depth: int) -> Expression:
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(_TOO_DEEP)
        left = self.operand(loosest, depth)
        while (level := _PRECEDENCE.get(self.tokens[-1], -1)) >= loosest:
            operators, operands = [], [left]
            while _PRECEDENCE.get(self.tokens[-1]) == level:
                operators.append(self.tokens.pop())
                operands.append(self.expression(_SIGN if level == _POWER else level + 1, depth + 1))
            left = _finite(_join(level, operators, operands))
        return left

    def operand(self, loosest: int, depth: int) -> Expression:
        token = self.tokens.pop()
        if token in ("+", "-"):
            inner = self.expression(_SIGN, depth + 1)
            return inner if token == "+" else -inner
        if token == "not" and loosest <= _NOT:
            return call("not", self.expression(_NOT, depth + 1))
        if token == "(":
            inner = self.expression(_OR, depth + 1)
            self.expect(")")
            return inner
        if _NUMBER.fullmatch(token):
            return _finite(number(float(token)))
        if not NAME.fullmatch(token) or token in LOGIC:
            found = f"'{token}' stands" if token else "it ends"
            raise InputError(f"{found} where a number, a name or '(' should be.")
        if token in FUNCTIONS:
            return self.function(token, depth)
        # Not a keyword, so that it stays free as a name.
        return self.slope() if (token, self.tokens[-1]) == ("diff", "(") else self.name(token)

    def slope(self) -> Expression:
        words = self.tokens[:-6:-1]
        field = self.scope.get(words[1]) if len(words) == 5 else None
        is_value = field is not None and field.state == [field.value] and slot_of(field.value).axis is None
        if field is None or not is_value or words[2::2] != [",", ")"] or words[3] not in COORDINATES:
            raise InputError("diff takes the solution's name and an axis, as in diff(u, x).")
        del self.tokens[-5:]
        return state(slot_of(field.value).field, COORDINATES.index(words[3]))

    def name(self, name: str) -> Expression:
        if name != "pi" and name not in self.scope:
            if self.tokens[-1] == "(":
                advice = "The natural logarithm is log." if name == "ln" else suggestion(name, FUNCTIONS)
                raise InputError(f"'{name}' is not a known function. {advice}")
            raise InputError(f"'{name}' is not a known name. {suggestion(name, [*self.scope, 'pi'])}")
        value = number(math.pi) if name == "pi" else self.scope[name]
        self.parts += _size(value)
        if self.parts > limits.EXPRESSION_CHARACTERS:
            raise InputError(_TOO_LARGE)
        return value

    def function(self, name: str, depth: int) -> Expression:
        if self.tokens.pop() != "(":
            raise InputError(f"{name} is a function. Write {name}(...).")
        arguments = [self.expression(_OR, depth + 1)]
        while self.tokens[-1] == ",":
            self.tokens.pop()
            arguments.append(self.expression(_OR, depth + 1))
        self.expect(")")
        if name in ("min", "max"):
            if len(arguments) < 2:
                raise InputError(f"{name} takes two or more arguments, not one.")
            return _pairs(name, arguments)
        if len(arguments) > 1:
            raise InputError(f"{name} takes one argument, not {len(arguments)}.")
        return _finite(call(name, arguments[0]))

    def expect(self, wanted: str) -> None:
        found = self.tokens.pop()
        if found == wanted:
            return
        if found in ("", ")"):
            raise InputError(f"a '{'(' if found else ')'}' is missing.")
        is_operand = found == "(" or NAME.fullmatch(found) or _NUMBER.fullmatch(found)
        other = "Write * for a product, and no units." if is_operand else "The operators are + - * / ** ^."
        raise InputError(f"{shown(found)} is not expected there. {_HINTS.get(found, other)}")


def _join(level: int, operators: list[str], operands: list[Expression]) -> Expression:
    """A run of operators of equal precedence."""
    first, rest = operands[0], list(zip(operators, operands[1:], strict=True))
    if level == _SUM:
        return call("+", first, *(term if sign == "+" else -term for sign, term in rest))
    if level == _PRODUCT:
        factors = []
        for operator, factor in rest:
            if operator == "/" and factor.is_number() and first.is_number():
                first = _finite(first / factor)  # rounds once, where a reciprocal would round twice
            else:
                factors.append(factor if operator == "*" else _finite(factor**-1.0))
        return call("*", first, *factors)
    if level == _COMPARE:
        links = zip(operators, pairwise(operands), strict=True)
        chain = call("*", *(call(operator, *pair) for operator, pair in links))
        _size(chain)  # a chain repeats its inner operands, so nested chains grow exponentially
        return chain
    return _pairs("**" if level == _POWER else operators[0], operands)


def _pairs(operation: str, operands: Sequence[Expression]) -> Expression:
    """A binary operation over many operands, as a balanced tree."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return call(operation, _pairs(operation, operands[:half]), _pairs(operation, operands[half:]))


def _finite(node: Expression) -> Expression:
    if any(part.is_number() and not math.isfinite(part.value) for part in (node, *node.arguments)):
        raise InputError(
            "it is not finite. Look for an overflow, a division by zero, "
            "or a logarithm or root of a number that is not positive."
        )
    return node


def _size(root: Expression) -> int:
    """The number of nodes; the count stops at the limits."""
    count, pending = 0, [(root, 0)]
    while pending:
        node, depth = pending.pop()
        count += 1
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(_TOO_DEEP)
        if count > limits.EXPRESSION_CHARACTERS:
            raise InputError(_TOO_LARGE)
        pending.extend((argument, depth + 1) for argument in node.arguments)
    return count
