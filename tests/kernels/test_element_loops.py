"""The compiled residual and Jacobian, against DOLFINx's own assembly of the same form."""

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from dbfe_fem import Model
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.quadrature import quadrature_degree
from dbfe_fem.simulator.nonlinear import given_at
from dbfe_fem.simulator.shared_mesh import nonlinear_terms

TIME, BY_STATE, BY_RATE = 0.3, 0.7, 5.0


def distorted(cell):
    """No two cells are alike, and the quadrilaterals are not affine."""
    kind = mesh.CellType[cell]
    if cell == "tetrahedron":
        body = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 2, kind)
    else:
        body = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2, kind)
    x = body.geometry.x[:, : body.geometry.dim]
    x += np.random.default_rng(0).uniform(-0.06, 0.06, x.shape)
    return body


def form_of(u, rate, v, k, t, dx):
    """Every term is nonlinear, so that all of it goes to the kernels."""
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(v))
    flux = ufl.exp(k * u) * ufl.grad(u)
    return (ufl.dot(flux, ufl.grad(v)) + (u**2 * rate + ufl.sin(k * x[0] + t) * u * u.dx(1)) * v) * dx


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "quadrilateral"])
def test_the_residual_and_the_jacobian_are_those_of_dolfinx(cell, degree):
    body, rng = distorted(cell), np.random.default_rng(0)
    model = Model(body, end=1.0, degree=degree)
    unknown = model.parameter("k", chaospy.Normal(0, 1))
    model.equation(form_of(model.u, model.dudt, model.v, unknown, model.t, ufl.dx))
    pde = Discretisation(model.problem())
    terms, space = nonlinear_terms(pde), pde.space.nodes.functions

    u, rate, k = fem.Function(space), fem.Function(space), fem.Constant(body, 0.0)
    dx = ufl.dx(degree=quadrature_degree(pde.space))
    form = form_of(u, rate, ufl.TestFunction(space), k, TIME, dx)
    slopes = BY_STATE * ufl.derivative(form, u) + BY_RATE * ufl.derivative(form, rate)
    residual, jacobian = fem.form([form, slopes], jit_options={"cffi_extra_compile_args": ["-O0"]})

    # Eleven draws fill one group of lanes and part of another.
    for count in (1, 11):
        draws, (states, rates) = rng.uniform(-1, 1, count), rng.uniform(-1, 1, (2, count, pde.space.size))
        now = {"k": draws, "t": np.array(TIME)}
        given = [given_at(*part, now, count) for part in zip(terms.kernels, terms.places, strict=True)]
        residuals = terms.residual(given, states, rates, np.zeros_like(states))
        entries = terms.jacobian(given, states, rates, (BY_STATE, BY_RATE), np.zeros((1, terms.entries)))
        for row in range(count):
            k.value, u.x.array[:], rate.x.array[:] = draws[row], states[row], rates[row]
            assert residuals[row] == pytest.approx(fem.assemble_vector(residual).array, abs=1e-11)
            matrix = pde.assembler.matrix(entries[row].copy()).toarray()
            np.testing.assert_allclose(matrix, fem.assemble_matrix(jacobian).to_dense(), atol=1e-11, rtol=0)
