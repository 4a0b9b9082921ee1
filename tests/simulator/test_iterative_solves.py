"""The choice between direct and iterative solves, against SciPy's direct ones."""

from functools import cache

import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI
from scipy.sparse.linalg import splu

from dbfe_fem.fem.forms import Assembler, mass_pattern
from dbfe_fem.fem.linear_solver import Demand, Factorisation, LinearSolver
from dbfe_fem.fem.quadrature import CellSites
from dbfe_fem.fem.space import Space
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.symbolic.state import Slot

GRADIENTS = tuple((Slot("u", axis),) * 2 for axis in range(3))


@cache
def cube():
    space = Space(Domain(mesh.create_unit_cube(MPI.COMM_WORLD, 13, 13, 13)), 1)
    return Assembler(CellSites(space, space.domain.all_cells()))


@pytest.fixture
def methods(monkeypatch):
    """PETSc's method, for each solve that is made."""
    used, solve = [], Factorisation.solve
    monkeypatch.setattr(Factorisation, "solve", lambda own, b: (used.append(own._ksp.type), solve(own, b))[1])
    return used


def error_of_a_step(step, demanded, *, conductivity=1.0, capacity=1.0, symmetric=True):
    """The cube's right half has that conductivity and capacity, and its left half has ones."""
    assembler = cube()
    cells, (x, y, z) = assembler.cells, assembler.space.coordinates.T
    is_right, fixed = cells.x[:, 0] > 6 / 13, x < 1e-9
    inertia = assembler.entries(cells, mass_pattern("u"), np.where(is_right, capacity, 1.0)) / step
    entries = inertia + assembler.entries(cells, GRADIENTS, np.where(is_right, conductivity, 1.0))
    if not symmetric:
        entries += assembler.entries(cells, ((Slot(), Slot("u", 1)),), np.full(cells.size, 20.0))
    matrix = assembler.matrix(entries)
    rough = np.random.default_rng(0).standard_normal(len(x))
    sides = np.column_stack([assembler.mass @ (1 + y * z), matrix @ (np.sin(3 * x) + y), matrix @ rough])
    expected = np.zeros_like(sides)
    expected[~fixed] = splu(matrix[~fixed][:, ~fixed].tocsc(), "MMD_AT_PLUS_A").solve(sides[~fixed])
    solver = LinearSolver(assembler, fixed, symmetric=symmetric, blocks=False, options={})
    solver.factorise(entries, Demand(inertia, 1, demanded))
    return np.max(np.linalg.norm(solver.solve(sides) - expected, axis=0) / np.linalg.norm(expected, axis=0))


@pytest.mark.parametrize("demanded", [0.02, 1e-10])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_short_step_is_iterated_to_the_error_demanded(methods, symmetric, demanded):
    assert error_of_a_step(1e-3, demanded, symmetric=symmetric) < demanded
    assert set(methods) == {"cg" if symmetric else "gmres"}


@pytest.mark.parametrize("demanded", [0.02, 1e-10])
@pytest.mark.parametrize(("conductivity", "capacity"), [(1e-6, 1), (1, 1e6), (1e6, 1e6), (1e-6, 1e-6)])
def test_a_contrast_does_not_hide_the_error_of_an_iteration(methods, conductivity, capacity, demanded):
    assert error_of_a_step(1e-3, demanded, conductivity=conductivity, capacity=capacity) < demanded
    assert set(methods) == {"cg"}


@pytest.mark.parametrize(("step", "conductivity"), [(np.inf, 1), (1e-3, 1e6)])
def test_a_step_that_the_mass_does_not_dominate_is_solved_directly(methods, step, conductivity):
    assert error_of_a_step(step, 0.02, conductivity=conductivity) < 1e-8
    assert methods == ["preonly"]
