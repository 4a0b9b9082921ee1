"""Every operation of the expression language, compiled, against NumPy."""

from itertools import product

import numpy as np
import pytest
from scipy.special import erf

from dbfe_fem.kernels.formulas import Inputs, Statements
from dbfe_fem.kernels.library import LANES, filled, function, width_for
from dbfe_fem.symbolic.expression import OPERATIONS, call, state

A, B = state("a"), state("b")
UNARY = {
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
    "not": np.logical_not,
}
BINARY = {
    "+": np.add,
    "*": np.multiply,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
}
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-20, 800.0, -800.0]
PAIRS = np.vstack([list(product(SPECIAL, SPECIAL)), np.random.default_rng(0).normal(0, 3, (101, 2))]).T
with np.errstate(all="ignore"):
    FORMULAS = {
        **{name: (call(name, A), truth(PAIRS[0])) for name, truth in UNARY.items()},
        **{name: (call(name, A, B), truth(*PAIRS)) for name, truth in BINARY.items()},
        **{f"** {n}": (A**n, np.power(PAIRS[0], n)) for n in (2, 3, 8, -1, -4, 0.5)},
        **{f"abs ** {n}": (call("abs", A) ** n, np.abs(PAIRS[0]) ** n) for n in (2.5, -0.5, -1.5)},
        "where": (call("where", A, B, -B), np.where(PAIRS[0], PAIRS[1], -PAIRS[1])),
    }


@pytest.fixture(scope="module", params=[1, LANES])
def compiled(request):
    """The values of all formulas, from one kernel with that many lanes."""
    inputs, statements = Inputs(set()), Statements({A.value: "a", B.value: "b"})
    values = [statements.value(inputs.hoisted(formula)) for formula, _ in FORMULAS.values()]
    lines = [
        "void formulas(long width, const double *pairs, double *result) {",
        "for (long draw = 0; draw < width; draw += LANES) {",
        "lanes a = AT(pairs + draw, 0), b = AT(pairs + draw, 1);",
        *(f"lanes uniform{n} = ZERO + {one.value};" for n, one in enumerate(inputs.uniform)),
        *statements.lines,
        *(f"AT(result + draw, {row}) = {value};" for row, value in enumerate(values)),
        "}}",
    ]
    count = PAIRS.shape[1]
    result = np.empty((len(values), width := width_for(count)))
    function("\n".join(lines), "formulas", request.param)(width, filled(PAIRS, width), result)
    return dict(zip(FORMULAS, result[:, :count], strict=True))


def test_no_operation_is_left_out():
    assert OPERATIONS.keys() <= FORMULAS.keys()


@pytest.mark.parametrize("name", FORMULAS)
def test_an_operation_gives_what_numpy_gives_also_where_that_is_not_finite(compiled, name):
    np.testing.assert_allclose(compiled[name], FORMULAS[name][1].astype(float), rtol=1e-14, equal_nan=True)
