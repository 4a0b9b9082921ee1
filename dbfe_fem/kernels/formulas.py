"""Turns the expressions of nonlinear terms into C.

Only how they depend on the state is compiled. Every other part is an input that NumPy evaluates. So one
kernel serves all equations of its shape, and nothing that a user wrote reaches the compiler.
"""

from collections.abc import Mapping, Set

from dbfe_fem.symbolic.expression import COMPARISONS, Expression, call, symbol

_LONGEST_PRODUCT = 8
"""Whole powers up to this one are multiplied out."""
_FORMULAS = {
    "abs": "EACH(fabs, {0})",
    "sign": "PICK({0} == {0}, TRUTH({0} > 0) - TRUTH({0} < 0), {0})",
    "min": "PICK(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "max": "PICK(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "where": "PICK({0} != 0, {1}, {2})",
    "and": "TRUTH(({0} != 0) & ({1} != 0))",
    "or": "TRUTH(({0} != 0) | ({1} != 0))",
    "not": "TRUTH({0} == 0)",
    "**": "POWER({0}, {1})",
    **{name: f"TRUTH({{0}} {name} {{1}})" for name in COMPARISONS},
    **{name: f"EACH({name}, {{0}})" for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "erf")},
}


class Inputs:
    """The largest parts of some expressions that do not hold the state.

    The `uniform` ones hold nothing but `scalars`, and are alike at all sites. The others are `local`.
    """

    def __init__(self, scalars: Set[str]) -> None:
        self._scalars = scalars
        self.uniform: list[Expression] = []
        self.local: list[Expression] = []

    def hoisted(self, expression: Expression) -> Expression:
        """The expression, with a symbol such as `uniform0` or `local1` for each of its inputs."""
        operation, arguments = expression.operation, expression.arguments
        if not expression.state:
            return self._symbol(expression)
        if operation == "symbol":
            return expression
        if operation == "**" and _is_plain_power(arguments[1]):
            return self.hoisted(arguments[0]) ** arguments[1]
        if operation in ("+", "*"):
            free = [part for part in arguments if not part.state]
            uniform = [part for part in free if part.names <= self._scalars]
            local = [part for part in free if not part.names <= self._scalars]
            groups = [call(operation, *group) for group in (uniform, local) if group]
            arguments = (*groups, *(part for part in arguments if part.state))
        return call(operation, *map(self.hoisted, arguments))

    def _symbol(self, expression: Expression) -> Expression:
        is_uniform = expression.names <= self._scalars
        known = self.uniform if is_uniform else self.local
        if expression not in known:
            known.append(expression)
        return symbol(f"{'uniform' if is_uniform else 'local'}{known.index(expression)}")


def _is_plain_power(exponent: Expression) -> bool:
    """Whether products and a square root can take it."""
    return exponent.is_number() and abs(exponent.value) <= _LONGEST_PRODUCT and 2 * exponent.value % 1 == 0


class Statements:
    """The `lines` of C that evaluate expressions, each common part once.

    `variables` names the state's symbols in C. The inputs have their own names there.
    """

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.lines: list[str] = []
        self._variables = variables
        self._known: dict[Expression, str] = {}

    def value(self, expression: Expression) -> str:
        """The C variable that holds it, once the lines so far have run."""
        if expression.operation == "symbol":
            return self._variables.get(expression.value, expression.value)
        if expression not in self._known:
            formula = self._formula(expression)
            self._known[expression] = f"part{len(self._known)}"
            self.lines.append(f"lanes {self._known[expression]} = {formula};")
        return self._known[expression]

    def _formula(self, expression: Expression) -> str:
        operation, arguments = expression.operation, expression.arguments
        if operation == "number":
            return f"ZERO + {expression.value!r}"
        if operation == "**" and _is_plain_power(arguments[1]):
            base, exponent = self.value(arguments[0]), arguments[1].value
            factors = [base] * int(abs(exponent))
            if exponent % 1:
                factors.append(f"EACH(sqrt, {base})")
            product = " * ".join(factors)
            return product if exponent > 0 else f"1 / ({product})"
        operands = [self.value(argument) for argument in arguments]
        if operation in ("+", "*"):
            return f" {operation} ".join(operands)
        return _FORMULAS[operation].format(*operands)
