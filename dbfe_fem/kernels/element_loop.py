"""Writes the C loops that assemble all nonlinear terms on some cells in one pass.

For each cell they gather the state, evaluate the integrands at each quadrature point, test them, and scatter
the result. What is constant within a cell, as the gradient of a linear element is, stays out of the loop over
the points.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from dbfe_fem.kernels.formulas import Inputs, Statements
from dbfe_fem.symbolic.calculus import derivative
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.state import Slot, slot_of

_FUNCTION = """
void {name}(long cells, long width, void *const *tables, const long *strides, void *const *dofs,
            const double *weights, const int *places, const double *uniform, const double *local,
            const double *u, const double *rate, const double *factors, double *result) {{
  for (long draw = 0; draw < width; draw += LANES) {{
    {per_draw}
    for (long cell = 0; cell < cells; cell++) {{
      {before}
      {unrolled} for (int point = 0; point < {points}; point++) {{
        long site = cell * {points} + point;
        double weight = weights[site];
        {per_point}
      }}
      {after}
    }}
  }}
}}
"""
_UNROLLED = '_Pragma("GCC unroll 12")'
_FEW_POINTS = 4
"""Unrolling more than these gains nothing, and is slow to compile."""


@dataclass(frozen=True)
class Signature:
    """All that the loops need to know of one slot's shape functions.

    There are `count` in a cell, on the set of dofs numbered `group`. If they `vary`, they differ from point
    to point.
    """

    group: int
    count: int
    vary: bool


class ElementLoop:
    """The `source` of `residual` and `jacobian`, for `integrands` by their test slots.

    The inputs are hoisted already. Tables are passed in the order of the `signatures`. The Jacobian's
    `places` hold each cell's `blocks` of (test group, trial group) in turn, row by row. Its two `factors`
    multiply the slopes by the state, and by the rate.
    """

    def __init__(
        self,
        integrands: Mapping[Slot, Expression],
        inputs: Inputs,
        signatures: Mapping[Slot, Signature],
        points: int,
    ) -> None:
        self._integrands, self._inputs, self._signatures, self._points = (
            integrands,
            inputs,
            signatures,
            points,
        )
        self._counts = {signature.group: signature.count for signature in signatures.values()}
        names = sorted({name for integrand in integrands.values() for name in integrand.state})
        self._variables = {name: f"state{number}" for number, name in enumerate(names)}
        pairs = ((test, name) for test, integrand in integrands.items() for name in integrand.state)
        self.blocks = sorted({(self._group(test), self._group(slot_of(name))) for test, name in pairs})
        self.source = self._residual() + self._jacobian()

    def _group(self, slot: Slot) -> int:
        return self._signatures[slot.in_space].group

    def _shape(self, slot: Slot, index: str) -> str:
        signature = self._signatures[slot.in_space]
        start = f"point * {signature.count} + " if signature.vary else ""
        return f"table{list(self._signatures).index(slot.in_space)}[{start}{index}]"

    def _over(self, group: int, index: str) -> str:
        return f"{_UNROLLED} for (int {index} = 0; {index} < {self._counts[group]}; {index}++)"

    def _gathering(self) -> tuple[list[str], list[str]]:
        """The lines that give the state and the inputs their values: for a cell, and for a point."""
        before = [
            f"const double *table{n} = (const double *)tables[{n}] + cell * strides[{n}];"
            for n in range(len(self._signatures))
        ]
        for group, count in self._counts.items():
            before.append(f"const int *dofs{group} = (const int *)dofs[{group}] + cell * {count};")
        slots = {name: slot_of(name) for name in self._variables}
        nodal = {name: ("rate" if slot.is_rate else "u", self._group(slot)) for name, slot in slots.items()}
        for array, group in dict.fromkeys(nodal.values()):
            before.append(f"lanes {array}{group}[{self._counts[group]}];")
            before.append(f"{self._over(group, 'i')} {array}{group}[i] = AT({array} + draw, dofs{group}[i]);")
        count = len(self._inputs.local)
        per_point = [f"lanes local{k} = AT(local + draw, site * {count} + {k});" for k in range(count)]
        for name, (array, group) in nodal.items():
            products = (
                f"{self._shape(slots[name], str(i))} * {array}{group}[{i}]"
                for i in range(self._counts[group])
            )
            lines = per_point if self._signatures[slots[name].in_space].vary else before
            lines.append(f"lanes {self._variables[name]} = {' + '.join(products)};")
        return before, per_point

    def _function(self, name: str, before: list[str], per_point: list[str], after: list[str]) -> str:
        per_draw = [f"lanes uniform{k} = AT(uniform + draw, {k});" for k in range(len(self._inputs.uniform))]
        parts = {"per_draw": per_draw, "before": before, "per_point": per_point, "after": after}
        return _FUNCTION.format(
            name=name,
            points=self._points,
            unrolled=_UNROLLED if self._points <= _FEW_POINTS else "",
            **{key: "\n".join(lines) for key, lines in parts.items()},
        )

    def _residual(self) -> str:
        before, gathering = self._gathering()
        statements = Statements(self._variables)
        after: list[str] = []
        groups = dict.fromkeys(map(self._group, self._integrands))
        before += [f"lanes tested{group}[{self._counts[group]}] = {{0}};" for group in groups]
        for number, (test, integrand) in enumerate(self._integrands.items()):
            value, group = f"weight * {statements.value(integrand)}", self._group(test)
            testing = f"{self._over(group, 'i')} tested{group}[i] += {self._shape(test, 'i')} * sum{number};"
            if self._signatures[test].vary:
                statements.lines += [f"lanes sum{number} = {value};", testing]
            else:
                before.append(f"lanes sum{number} = ZERO;")
                statements.lines.append(f"sum{number} += {value};")
                after.append(testing)
        for group in groups:
            after.append(f"{self._over(group, 'i')} AT(result + draw, dofs{group}[i]) += tested{group}[i];")
        return self._function("residual", before, gathering + statements.lines, after)

    def _jacobian(self) -> str:
        before, gathering = self._gathering()
        statements = Statements(self._variables)
        after: list[str] = []
        for tests, trials in self.blocks:
            before.append(
                f"lanes block{tests}_{trials}[{self._counts[tests]}][{self._counts[trials]}] = {{0}};"
            )
        for number, (test, integrand) in enumerate(self._integrands.items()):
            # A row holds the integrand's derivatives by the dofs of one group.
            rows = {
                group: f"row{number}_{group}" for group in (self._group(slot_of(n)) for n in integrand.state)
            }
            starting, testing = (statements.lines,) * 2 if self._signatures[test].vary else (before, after)
            starting += [f"lanes {row}[{self._counts[group]}] = {{0}};" for group, row in rows.items()]
            for name in integrand.state:
                trial, slope = slot_of(name), statements.value(derivative(integrand, name))
                # A root has no finite slope at zero, and Newton's method gets by without one.
                scaled = (
                    f"weight * factors[{int(trial.is_rate)}] * PICK({slope} - {slope} == 0, {slope}, ZERO)"
                )
                group = self._group(trial)
                adding = f"{self._over(group, 'j')} {rows[group]}[j] += slope * {self._shape(trial, 'j')};"
                statements.lines.append(f"{{ lanes slope = {scaled}; {adding} }}")
            for group, row in rows.items():
                loops = f"{self._over(self._group(test), 'i')} {self._over(group, 'j')}"
                testing.append(
                    f"{loops} block{self._group(test)}_{group}[i][j] += {self._shape(test, 'i')} * {row}[j];"
                )
        size = sum(self._counts[tests] * self._counts[trials] for tests, trials in self.blocks)
        after.append(f"const int *place = places + cell * {size};")
        for tests, trials in self.blocks:
            loops = f"{self._over(tests, 'i')} {self._over(trials, 'j')}"
            after.append(f"{loops} AT(result + draw, *place++) += block{tests}_{trials}[i][j];")
        return self._function("jacobian", before, gathering + statements.lines, after)
