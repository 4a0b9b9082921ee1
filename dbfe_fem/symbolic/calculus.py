"""Derivatives of expressions, and their split into simpler summands."""

from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass
from itertools import combinations, product
from math import pi, prod, sqrt

from dbfe_fem.symbolic.expression import COMPARISONS, LOGIC, Expression, call, number

_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "exp": lambda a: call("exp", a),
    "log": lambda a: 1 / a,
    "sqrt": lambda a: 0.5 / call("sqrt", a),
    "sin": lambda a: call("cos", a),
    "cos": lambda a: -call("sin", a),
    "tan": lambda a: call("cos", a) ** -2,
    "tanh": lambda a: 1 - call("tanh", a) ** 2,
    "erf": lambda a: 2 / sqrt(pi) * call("exp", -(a**2)),
    "abs": lambda a: call("sign", a),
}
_MOST_SUMMANDS = 16


def derivative(expression: Expression, name: str) -> Expression:
    """The partial derivative by a symbol. Jumps count as flat."""
    operation, arguments = expression.operation, expression.arguments
    if name not in expression.names or operation in (*COMPARISONS, *LOGIC, "sign"):
        return number(0)
    if operation == "symbol":
        return number(1)
    slopes = [derivative(argument, name) for argument in arguments]
    match operation:
        case "+":
            return call("+", *slopes)
        case "*":
            return call(
                "+", *(call("*", s, *arguments[:i], *arguments[i + 1 :]) for i, s in enumerate(slopes))
            )
        case "**":
            base, power = arguments
            by_base = power * base ** (power - 1) * slopes[0]
            return by_base if slopes[1].is_number(0) else by_base + expression * call("log", base) * slopes[1]
        case "min" | "max":
            return call("where", call("<" if operation == "min" else ">", *arguments), *slopes)
        case "where":
            return call("where", arguments[0], *slopes[1:])
    return _SLOPES[operation](arguments[0]) * slopes[0]


def split_by_state(integrand: Expression) -> tuple[dict[str | None, Expression], Expression]:
    """Coefficients of u and its derivatives (None: the part without u), and the nonlinear rest.

    If there is a rest, it takes the linear summands that change in time too: it is evaluated at every stage
    anyway, and they would need a new matrix for each.
    """
    coefficients: dict[str | None, Expression] = {}
    nonlinear = number(0)
    is_linear = _degree_in_state(integrand) <= 1
    for summand in summands(integrand):
        slopes = {name: derivative(summand, name) for name in summand.state}
        if _degree_in_state(summand) > 1 or (not is_linear and slopes and "t" in summand.names):
            nonlinear += summand
            continue
        for name, part in ((None, summand.substitute(dict.fromkeys(slopes, 0.0))), *slopes.items()):
            if not part.is_number(0):
                coefficients[name] = coefficients.get(name, number(0)) + part
    return coefficients, nonlinear


def summands(expression: Expression) -> list[Expression]:
    """The terms of a sum. Only numbers are multiplied out."""
    arguments = expression.arguments
    if expression.operation == "+":
        return [summand for argument in arguments for summand in summands(argument)]
    if expression.operation == "*" and len(arguments) == 2 and arguments[0].is_number():
        return [arguments[0] * summand for summand in summands(arguments[1])]
    return [expression]


def _degree_in_state(expression: Expression) -> int:
    """0 or 1, or more for anything nonlinear."""
    if not expression.state:
        return 0
    degrees = map(_degree_in_state, expression.arguments)
    if expression.operation == "+":
        return max(degrees)
    return sum(degrees) if expression.operation == "*" else 1 if expression.operation == "symbol" else 2


def ordered(expression: Expression) -> Expression:
    """With the operands of sums and products in one order, so that a * b equals b * a."""
    arguments = [ordered(argument) for argument in expression.arguments]
    if expression.operation in ("+", "*"):
        arguments.sort(
            key=lambda part: (
                not part.is_number(),
                sorted(part.names),
                [node.operation for node in part.nodes()],
            )
        )
    return Expression(expression.operation, tuple(arguments), expression.value)


def principal_minors(tensor: Sequence[Sequence[Expression]]) -> Iterator[Expression]:
    """Those of two or three rows of a symmetric tensor that is not diagonal there.

    With its diagonal, none is negative just where it is semi-definite. Each has room for round-off.
    """
    for size in range(2, len(tensor) + 1):
        for axes in combinations(range(len(tensor)), size):
            diagonal, across = [tensor[i][i] for i in axes], [tensor[i][j] for i, j in combinations(axes, 2)]
            if sum(not entry.is_number(0) for entry in across) < size - 1:
                continue
            whole = call("*", 1 + 1e-12, *diagonal)
            if size == 2:
                yield whole - across[0] ** 2
            else:
                opposite = zip(diagonal, reversed(across), strict=True)
                yield call("+", whole, call("*", 2, *across), *(-a * b**2 for a, b in opposite))


@dataclass(frozen=True)
class Product:
    """clock(t) * scalar(t, parameters) * shape(anything), with as little as possible in the shape."""

    clock: Expression
    scalar: Expression
    shape: Expression


def separate(coefficient: Expression, parameters: Set[str], fields: Set[str]) -> list[Product]:
    """Write a coefficient as a short sum of products.

    A shape is then assembled once for all times, and each summand depends on fewer unknowns.
    """

    def is_mixed(expression: Expression) -> bool:
        names = expression.names
        varies = names & (parameters | fields | {"t"})
        return bool(varies) and not (names == {"t"} or names <= parameters)

    def multiply_out(expression: Expression) -> list[Expression]:
        if expression.operation not in ("+", "*") or not is_mixed(expression):
            return [expression]
        parts = [multiply_out(argument) for argument in expression.arguments]
        if expression.operation == "+":
            return [summand for part in parts for summand in part]
        if prod(map(len, parts)) > _MOST_SUMMANDS:
            return [expression]
        return [call("*", *factors) for factors in product(*parts)]

    shapes: dict[tuple[Expression, Expression, frozenset[str]], Expression] = {}
    for summand in multiply_out(coefficient):
        clock = scalar = shape = number(1)
        for factor in summand.arguments if summand.operation == "*" else (summand,):
            if factor.names == {"t"}:
                clock *= factor
            elif factor.names and factor.names <= parameters | {"t"}:
                scalar *= factor
            else:
                shape *= factor
        kind = (clock, scalar, shape.names & (parameters | fields | {"t"}))
        shapes[kind] = shapes.get(kind, number(0)) + shape
    return [Product(clock, scalar, shape) for (clock, scalar, _), shape in shapes.items()]
