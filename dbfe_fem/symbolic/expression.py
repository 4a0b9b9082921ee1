"""An immutable expression tree that NumPy evaluates."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import erf

from dbfe_fem.arrays import Array
from dbfe_fem.symbolic.state import TIME, Slot, is_state

COORDINATES = ("x", "y", "z")
RATE = Slot("u", TIME).name


_SIZE = operator.attrgetter("size")


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments).astype(float)


def _power(base: Any, exponent: Any) -> Any:
    """NumPy squares and divides many times faster than it raises, but only for Python's own numbers."""
    return base ** (int(exponent) if exponent.ndim == 0 and exponent in (2, -1) else exponent)


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, Any] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
OPERATIONS: dict[str, Callable[..., Any]] = {
    # The smallest arrays first, so that few operations are on the largest.
    "+": lambda *terms: reduce(operator.add, sorted(terms, key=_SIZE)),
    "*": lambda *factors: reduce(operator.mul, sorted(factors, key=_SIZE)),
    "**": _power,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "erf": erf,
    "abs": np.abs,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    **{name: _as_number(test) for name, test in (COMPARISONS | LOGIC).items()},
}


@dataclass(frozen=True, eq=False)
class Series:
    """A measured history, interpolated linearly between increasing `times`."""

    times: Array
    values: Array
    name: str = ""

    def __call__(self, times: Array) -> Array:
        return np.interp(times, self.times, self.values)


@dataclass(frozen=True)
class Expression:
    """A node: "number", "symbol" or "series" with its `value`, or one of OPERATIONS on `arguments`.

    Build nodes with `number`, `symbol`, `series`, `call` and arithmetic, which fold constants.
    """

    operation: str
    arguments: tuple[Expression, ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation == "symbol":
            return frozenset({self.value})
        return frozenset().union(*(argument.names for argument in self.arguments))

    @cached_property
    def state(self) -> list[str]:
        """Those of its names that are the state's, in order."""
        return sorted(filter(is_state, self.names))

    def is_number(self, value: float | None = None) -> bool:
        return self.operation == "number" and (value is None or self.value == value)

    def nodes(self) -> Iterator[Expression]:
        yield self
        for argument in self.arguments:
            yield from argument.nodes()

    @property
    def series(self) -> list[Series]:
        return [node.value for node in self.nodes() if node.operation == "series"]

    def with_series(self, substitutes: Mapping[Series, Series]) -> Expression:
        if not substitutes or "t" not in self.names:
            return self
        arguments = tuple(argument.with_series(substitutes) for argument in self.arguments)
        return Expression(self.operation, arguments, substitutes.get(self.value, self.value))

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """Evaluate with broadcasting. Overflow gives inf or nan quietly: the caller knows the key to name."""
        if not self.arguments:
            return np.asarray(self._evaluate(values))
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate(values))

    def _evaluate(self, values: Mapping[str, Any]) -> Any:
        match self.operation:
            case "number":
                return np.float64(self.value)
            case "symbol":
                return np.asarray(values[self.value], dtype=float)
            case "series":
                return self.value(self.arguments[0]._evaluate(values))
        return OPERATIONS[self.operation](*(argument._evaluate(values) for argument in self.arguments))

    def substitute(self, replacements: Mapping[str, Expression | float]) -> Expression:
        if self.names.isdisjoint(replacements):
            return self
        if self.operation == "symbol":
            return _wrap(replacements[self.value])
        arguments = tuple(argument.substitute(replacements) for argument in self.arguments)
        if self.operation == "series":
            return Expression("series", arguments, self.value)
        return call(self.operation, *arguments)

    def __add__(self, other: Expression | float) -> Expression:
        return call("+", self, other)

    def __mul__(self, other: Expression | float) -> Expression:
        return call("*", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Expression | float) -> Expression:
        return self + -other

    def __rsub__(self, other: float) -> Expression:
        return -self + other

    def __pow__(self, other: Expression | float) -> Expression:
        return call("**", self, other)

    def __truediv__(self, other: Expression | float) -> Expression:
        divisor = _wrap(other)
        if self.is_number() and divisor.is_number():
            with np.errstate(all="ignore"):
                return number(np.float64(self.value) / divisor.value)
        return self * divisor**-1.0

    def __rtruediv__(self, other: float) -> Expression:
        return number(other) / self


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def symbol(name: str) -> Expression:
    return Expression("symbol", value=name)


def state(field: str = "u", axis: int | None = None) -> Expression:
    return symbol(Slot(field, axis).name)


def series(times: Array, values: Array, name: str) -> Expression:
    return Expression("series", (symbol("t"),), Series(times, values, name))


def call(operation: str, *operands: Expression | float) -> Expression:
    """Apply one of OPERATIONS. Sums and products take any number of operands, and are flattened."""
    arguments = tuple(map(_wrap, operands))
    if operation in ("+", "*"):
        return _combine(operation, arguments)
    node = Expression(operation, arguments)
    if not node.names:
        return number(float(node({})))
    if operation == "**" and arguments[1].is_number(1):
        return arguments[0]
    if operation == "**" and arguments[1].is_number(0):
        return number(1)
    return node


def _combine(operation: str, arguments: tuple[Expression, ...]) -> Expression:
    flat = [part for a in arguments for part in (a.arguments if a.operation == operation else (a,))]
    neutral, fold = (0.0, operator.add) if operation == "+" else (1.0, operator.mul)
    constant = reduce(fold, (part.value for part in flat if part.is_number()), neutral)
    rest = [part for part in flat if not part.is_number()]
    if not rest or (operation == "*" and constant == 0):
        return number(constant)
    if constant != neutral:
        rest.insert(0, number(constant))
    return rest[0] if len(rest) == 1 else Expression(operation, tuple(rest))


def _wrap(operand: Expression | float) -> Expression:
    return operand if isinstance(operand, Expression) else number(operand)
