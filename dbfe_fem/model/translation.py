"""A UFL expression to an `Expression`, one component at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.domain import extract_domains

from dbfe_fem.errors import InputError
from dbfe_fem.model.known import Known
from dbfe_fem.problem.scope import spoken
from dbfe_fem.symbolic.expression import COORDINATES, Expression, call, number, symbol
from dbfe_fem.symbolic.state import Slot, is_state, slot_of

_OPERATIONS = {
    **{"Sum": "+", "Product": "*", "Power": "**", "Ln": "log", "MinValue": "min", "MaxValue": "max"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="},
    **{"AndCondition": "and", "OrCondition": "or", "NotCondition": "not"},
    **{name: name.lower() for name in ("Abs", "Sqrt", "Exp", "Sin", "Cos", "Tan", "Tanh", "Erf")},
}
_FORMULAS: dict[str, Callable[..., Expression]] = {
    "Division": lambda a, b: a / b,
    "Cosh": lambda a: 0.5 * (call("exp", a) + call("exp", -a)),
    "Sinh": lambda a: 0.5 * call("tanh", a) * (call("exp", a) + call("exp", -a)),  # no cancellation near 0
    "Imag": lambda _: number(0),
}
# Expressions lack these, so they are worked out once, as data.
_OF_PLACE_ALONE = {
    **{"Acos": np.arccos, "Asin": np.arcsin, "Atan": np.arctan, "Atan2": np.arctan2},
    **{"BesselJ": special.jv, "BesselY": special.yv, "BesselI": special.iv, "BesselK": special.kv},
}
type Symbols = Mapping[Any, Expression | Sequence[Expression]]
"""What the model's own UFL objects stand for: one expression, or one for each component."""
type Component = tuple[int, ...]


def test_symbol(slot: Slot) -> str:
    """Of a test function, or of its derivative."""
    return f"<v of {slot.name}>"


class Translator:
    """Collective."""

    def __init__(self, symbols: Symbols, fields: Sequence[str], known: Known) -> None:
        self.symbols, self.fields, self.known = symbols, fields, known
        self._done: dict[tuple[int, Component, Component], tuple[Any, Expression]] = {}

    def __call__(self, expression: Any) -> Expression:
        if any(domain != self.known.space.mesh.ufl_domain() for domain in extract_domains(expression)):
            raise InputError("it holds something from another mesh. Interpolate that onto the model's mesh.")
        result = self._visit(apply_derivatives(apply_algebra_lowering(expression)), (), {})
        if any(node.is_number() and not np.isfinite(node.value) for node in result.nodes()):
            raise InputError("it is not finite. Look for a NaN, an overflow or a division by zero.")
        return result

    def _visit(self, node: Any, component: Component, indices: Mapping[int, int]) -> Expression:
        """One component of a node. `indices` gives its free indices their values, by their counts."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, tuple(indices[count] for count in free))
        if key not in self._done:
            # The node is kept so that its id is not used again.
            self._done[key] = node, self._translate(node, component, indices)
        return self._done[key][1]

    def _translate(self, node: Any, component: Component, indices: Mapping[int, int]) -> Expression:
        operands = node.ufl_operands
        match node:
            case classes.Terminal():
                return self._terminal(node, component)
            case classes.Grad():
                return self._gradient(node, component)
            case classes.Indexed():
                chosen = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
                )
                return self._visit(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(operands[1], component, strict=True)}
                return self._visit(operands[0], (), {**indices, **bound})
            case classes.IndexSum():
                bindings = ({**indices, operands[1][0].count(): value} for value in range(node.dimension()))
                return call("+", *(self._visit(operands[0], component, bound) for bound in bindings))
            case classes.ListTensor():
                return self._visit(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self._visit(operands[0], component, indices)
        arguments = [self._visit(part, component if part.ufl_shape else (), indices) for part in operands]
        return self._apply(type(node).__name__, arguments)

    def _apply(self, name: str, arguments: list[Expression]) -> Expression:
        if name in _OPERATIONS:
            return call(_OPERATIONS[name], *arguments)
        if name in _FORMULAS:
            return _FORMULAS[name](*arguments)
        if name == "Conditional":
            return self._conditional(*arguments)
        if name not in _OF_PLACE_ALONE:
            raise InputError(f"UFL's {name} is not supported. Write the term without it.")
        names = frozenset().union(*(argument.names for argument in arguments))
        if varying := sorted(names - {*COORDINATES, *self.known.data}):
            raise InputError(
                f"UFL's {name} is supported only of coordinates and known Functions, "
                f"and here it depends on {spoken(varying)}. Write the term without it."
            )
        if not names:
            return number(_OF_PLACE_ALONE[name](*(argument.value for argument in arguments)))
        return self.known.derived(name, _OF_PLACE_ALONE[name], arguments)

    def _conditional(self, condition: Expression, yes: Expression, no: Expression) -> Expression:
        """A sum of masked branches, which separates into cheap terms, unless the condition may be a guard."""
        if condition.is_number():
            return yes if condition.value else no
        tested = self._kinds(condition)
        nodes = (node for branch in (yes, no) for node in branch.nodes())
        if condition.state or any(_may_overflow(node) and self._kinds(node) & tested for node in nodes):
            return call("where", condition, yes, no)
        return condition * yes + call("not", condition) * no

    def _kinds(self, expression: Expression) -> set[str]:
        """Its names, with all that vary in space as one."""
        spatial = {*COORDINATES, *expression.state, *self.fields, *self.known.data}
        return {"x" if name in spatial else name for name in expression.names}

    def _terminal(self, node: Any, component: Component) -> Expression:
        if node in self.symbols:
            own = self.symbols[node]
            return (
                own
                if isinstance(own, Expression)
                else own[int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0]
            )
        match node:
            case classes.Zero():
                return number(0)
            case classes.RealValue():
                return number(node.value())
            case classes.Identity() | classes.PermutationSymbol():
                return number(float(node[component]))
            case classes.SpatialCoordinate():
                return symbol(COORDINATES[component[0]])
            case classes.GeometricQuantity():
                return self.known.geometry(node, component)
            case fem.Constant() if np.isrealobj(node.value):
                return number(np.asarray(node.value)[component])
            case fem.Function() if np.isrealobj(node.x.array):
                return self.known.function(node, node, component)
            case classes.Argument():
                raise InputError(
                    "it holds a trial function, or a foreign test function. Use model.u and model.v."
                )
        raise InputError(
            f"'{node}' has no real value, or belongs to another Model. "
            "Use this model's parameters and fields, and real dolfinx Constants and Functions."
        )

    def _gradient(self, node: Any, component: Component) -> Expression:
        source = node
        while isinstance(source, classes.Grad):
            (source,) = source.ufl_operands
        if isinstance(source, fem.Function):
            return self.known.function(node, source, component)
        if not isinstance(source, ufl.Coefficient | ufl.Argument):
            raise InputError(f"the gradient of '{source}' is not supported. Write the term without it.")
        rank = len(source.ufl_shape)
        name, is_test = self._terminal(source, component[:rank]).value, isinstance(source, ufl.Argument)
        own, said = (
            name.removeprefix("<v of ").removesuffix(">") if is_test else name,
            "v" if is_test else spoken([name]),
        )
        if len(component) > rank + 1:
            raise InputError(f"it holds second derivatives of {said}. Integrate by parts.")
        if not is_state(own) or slot_of(own).is_rate:
            raise InputError(f"the gradient of {said} is not supported. Move it onto v by parts.")
        slot = Slot(slot_of(own).field, component[-1])
        return symbol(test_symbol(slot) if is_test else slot.name)


def _may_overflow(node: Expression) -> bool:
    if node.operation == "**":
        power = node.arguments[1]
        return not (power.is_number() and power.value >= 0 and power.value.is_integer())
    return node.operation in ("exp", "log", "sqrt", "tan")
