import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dbfe_fem
from dbfe_fem import InputError, Model

KITCHEN_SINK = Path(__file__).with_name("kitchen_sink.py")
CASE = """
[mesh]
box = [[0, 0], [1, 1]]
cells = [5, 5]
[time]
end = 0.4
step = 0.05
[parameters]
k = { prior = "lognormal", median = 0.5, sigma = 0.2 }
q = { prior = "uniform", low = 1, high = 3 }
bias = { prior = "normal", mean = 0, std = 0.05 }
[fields.g]
kernel = "matern52"
std = 0.2
length = [0.9, 0.6]
modes = 2
[equation]
capacity = 2
diffusivity = "k * exp(g)"
source = "q * x * (t < 0.2)"
initial = "y"
[[boundary]]
on = "left"
value = "y + t"
[[boundary]]
on = "x > 0.999"
transfer = 3
ambient = 0.5
[[point_source]]
at = [0.3, 0.7]
rate = "q / 10"
[observations]
file = "readings.csv"
measures = "u + bias"
noise = 0.02
correlation_time = 0.1
[probes]
points = [[0.5, 0.5], [0.9, 0.1]]
"""


def square(cells=3):
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)


def heat(model, k=1.0):
    return (model.dudt * model.v + k * ufl.inner(ufl.grad(model.u), ufl.grad(model.v))) * ufl.dx


def test_a_form_agrees_with_plain_dolfinx():
    assert runpy.run_path(str(KITCHEN_SINK))["difference"]() < 2e-4


def test_a_mesh_with_ghost_cells_on_two_ranks():
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", "2", sys.executable, KITCHEN_SINK]
    assert float(subprocess.check_output(command, timeout=300).split()[-1]) < 2e-4


def test_a_model_and_its_case_file_give_the_same_numbers(tmp_path):
    points, times = np.array([[0.5, 0.5], [0.8, 0.2]]), np.array([0.2, 0.4])
    values = np.array([[0.62, 0.43], [0.61, np.nan]])
    rows = [f"{x},{y},{t},{values[i, j]}" for i, t in enumerate(times) for j, (x, y) in enumerate(points)]
    (tmp_path / "readings.csv").write_text("\n".join(["x,y,t,value", *rows]))
    (tmp_path / "case.toml").write_text(CASE)
    from_file = dbfe_fem.load(tmp_path / "case.toml")

    domain = from_file.domain.mesh
    model = Model(domain, end=0.4, step=0.05)
    k = model.parameter("k", chaospy.LogNormal(np.log(0.5), 0.2))
    q = model.parameter("q", chaospy.Uniform(1, 3))
    bias = model.parameter("bias", chaospy.Normal(0, 0.05))
    g = model.field("g", kernel="matern52", std=0.2, length=(0.9, 0.6), modes=np.int64(2))
    u, v, t, x = model.u, model.v, model.t, ufl.SpatialCoordinate(domain)
    right = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > 0.999)
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(domain, 1, right, 1))
    left_side = (2 * model.dudt * v + k * ufl.exp(g) * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    model.equation(
        left_side == ufl.conditional(t < 0.2, q * x[0], 0) * v * ufl.dx + 3 * (0.5 - u) * v * ds(1)
    )
    model.initial(x[1])
    model.dirichlet(x[1] + t, on=lambda x: np.isclose(x[0], 0))
    model.point_source(q / 10, at=[0.3, 0.7])
    model.readings(points, times, values, noise=0.02, measures=u + bias, correlation_time=0.1)
    model.probes([[0.5, 0.5], [0.9, 0.1]])

    problems = (model.problem(), from_file)
    ours, theirs = (dbfe_fem.simulate(p, {"k": 0.7, "g": [1, -1]}) for p in problems)
    np.testing.assert_allclose(ours.fields, theirs.fields, atol=1e-10)
    assert len(ours.model.terms.stiffness) == len(theirs.model.terms.stiffness) == 2
    assert not ours.model.terms.nonlinear
    ours, theirs = (dbfe_fem.calibrate(p, seed=1) for p in problems)
    assert ours.verdict == theirs.verdict == "verified"
    for name in ("k", "q", "bias"):
        spread = theirs.draws[name].std()
        assert ours.draws[name].mean() == pytest.approx(theirs.draws[name].mean(), abs=0.15 * spread)
        assert ours.draws[name].std() == pytest.approx(spread, rel=0.1)


def test_known_functions_serve_a_whole_calibration():
    # With no diffusion, u = a * f * (the integral of the series), and the posterior of a is conjugate.
    model = Model(square(), end=1.0, step=0.25)
    f = fem.Function(model.space)
    f.interpolate(lambda x: 1 + x[0])
    a, ramp = model.parameter("a", chaospy.Normal(0, 1)), model.series([0, 1], [0, 2])
    model.equation((model.dudt - a * f * ramp) * model.v * ufl.dx == 0)
    model.readings([[0, 0.5], [1, 0.5]], 1.0, [0.6, 1.3], noise=[0.1, 0.2])
    problem = model.problem()
    f.x.array[:] = 0  # the problem has its own copy
    draws = dbfe_fem.calibrate(problem, seed=1).draws["a"]
    assert draws.mean() == pytest.approx(125 / 201, abs=0.01)
    assert draws.std() == pytest.approx(201**-0.5, rel=0.1)


@pytest.mark.parametrize("cell_type", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_geometry_integrates_to_its_closed_forms(cell_type):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, cell_type)
    x, n, is_simplex = ufl.SpatialCoordinate(cube), ufl.FacetNormal(cube), cell_type.name == "tetrahedron"
    loads = [
        (ufl.dot(x, n), ufl.ds, 3),
        (1 / ufl.FacetArea(cube), ufl.ds, 48 if is_simplex else 24),
        (1 / ufl.CellVolume(cube), ufl.dx, 48 if is_simplex else 8),
        (ufl.CellDiameter(cube), ufl.dx, 3**0.5 / 2),
    ]
    for load, measure, expected in loads:
        model = Model(cube, end=1.0, step=1.0)
        model.equation(heat(model) - load * model.v * measure)
        u = dbfe_fem.simulate(model.problem()).u()
        assert fem.assemble_scalar(fem.form(u * ufl.dx)) == pytest.approx(expected)


def test_a_guarded_branch_is_not_evaluated_and_stays_linear():
    model = Model(square(4), end=1.0, step=0.5)
    x = ufl.SpatialCoordinate(model.space.mesh)
    decay = ufl.conditional(x[0] > 0.5, ufl.sqrt(x[0] - 0.5) * model.u, 0)
    model.equation(heat(model) + decay * model.v * ufl.dx)
    model.initial(1)
    run = dbfe_fem.simulate(model.problem())
    assert not run.model.terms.nonlinear
    assert run.fields[:, -1].mean() == pytest.approx(np.exp(-(0.5**1.5) / 1.5), rel=0.03)


def test_diffusivities_are_summed_before_their_sign_is_judged():
    domain = square()
    dx = ufl.Measure("dx", subdomain_data=mesh.meshtags(domain, 2, np.arange(4, dtype=np.int32), 1))
    model = Model(domain, end=1.0)
    laplacian = ufl.inner(ufl.grad(model.u), ufl.grad(model.v))
    model.equation(heat(model) - 0.5 * laplacian * dx(1))
    assert dbfe_fem.check(model.problem()).summary["mesh"]["regions"] == {"1": pytest.approx(4 / 18)}
    model.equation(heat(model) - 1.5 * laplacian * dx(1))
    with pytest.raises(InputError, match=r"diffusivity.*negative"):
        dbfe_fem.check(model.problem())


def test_a_function_in_place_of_u_and_ignored_metadata_are_warned_of():
    model = Model(square(), end=1.0)
    model.equation((model.dudt + fem.Function(model.space)) * model.v * ufl.dx(degree=1))
    assert {notice.code for notice in model.problem().notices} == {"no_solution_term", "ignored_metadata"}


def normal(model):
    return model.parameter("k", chaospy.Normal(1, 1))


def field(model):
    return model.field("g", kernel="matern32", std=1, length=1)


def tags(model, dim):
    return mesh.meshtags(model.space.mesh, dim, np.arange(3, dtype=np.int32), 1)


def adding(term, measure=lambda m: ufl.dx):
    return lambda m: m.equation(heat(m) + term(m) * measure(m))


REFUSALS = {
    "interior_facet": adding(lambda m: ufl.jump(m.u) * ufl.jump(m.v), lambda m: ufl.dS),
    "second derivatives of u": adding(lambda m: ufl.div(ufl.grad(m.u)) * m.v),
    "gradient of g": adding(lambda m: field(m).dx(0) * m.v),
    "gradient of du/dt": adding(lambda m: m.dudt.dx(0) * m.v.dx(0)),
    "not linear in the test": adding(lambda m: m.u),
    "trial function": adding(lambda m: ufl.TrialFunction(m.space) * m.v),
    "another Model": adding(lambda m: Model(m.space, end=1).u * m.v),
    "another mesh": adding(lambda m: m.v * fem.Constant(square(), 1.0), lambda m: ufl.dx(m.space.mesh)),
    "Atan": adding(lambda m: ufl.atan(m.u) * m.v),
    "no MeshTags": adding(lambda m: m.v, lambda m: ufl.dx(1)),
    r"dx\(2\) selects no cell": adding(lambda m: m.v, lambda m: ufl.dx(2, subdomain_data=tags(m, 2))),
    "tags of dimension 1": adding(lambda m: m.v, lambda m: ufl.ds(1, subdomain_data=tags(m, 2))),
    "covers 15": lambda m: m.equation(m.dudt * m.v * ufl.dx(1, subdomain_data=tags(m, 2))),
    "no time derivative": lambda m: m.equation(m.u * m.v * ufl.dx),
    "no UFL form": lambda m: m.equation(m.u * m.v),
    "capacity.*negative": lambda m: m.equation(-heat(m)),
    "diffusivity.*prior of k": lambda m: m.equation(heat(m, normal(m))),
    "Raviart-Thomas": lambda m: Model(fem.functionspace(m.space.mesh, ("RT", 1)), end=1),
    "continuous Lagrange": lambda m: Model(fem.functionspace(m.space.mesh, ("DG", 1)), end=1),
    "degree = 3": lambda m: Model(m.space.mesh, end=1, degree=3),
    "end = -1": lambda m: Model(m.space, end=-1),
    "reserved": lambda m: m.parameter("t", chaospy.Normal()),
    "declared already": lambda m: (normal(m), normal(m)),
    "matern32": lambda m: m.field("g", kernel="matern_32", std=1, length=1),
    "'tolerance'": lambda m: m.solver(tolerence=0.1),
    "initial: u cannot": lambda m: m.initial(m.u),
    "n real values": lambda m: m.initial(lambda x: x),
    "selects no facet": lambda m: m.dirichlet(0, on=lambda x: x[0] > 2),
    "facet indices": lambda m: m.dirichlet(0, on=[10_000]),
    "outside the mesh": lambda m: m.readings([2, 2], 1, 0, noise=1),
    "outside 0 to end": lambda m: m.readings([0, 0], 2, 0, noise=1),
    r"shaped \(times, points\)": lambda m: m.readings(
        [[0, 0], [1, 1]], [0, 0.5, 1], np.ones((2, 3)), noise=1
    ),
    "no standard deviation": lambda m: m.readings([0, 0], 1, 0, noise=0),
    "can be negative": lambda m: m.readings([0, 0], 1, 0, noise=normal(m)),
    "du/dt cannot": lambda m: m.readings([0, 0], 1, 0, noise=1, measures=m.dudt),
    "must cover": lambda m: m.series([0, 0.5], [1, 2]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause(message):
    model = Model(square(), end=1.0)
    model.equation(heat(model))
    with pytest.raises(InputError, match=message):
        REFUSALS[message](model)
        dbfe_fem.check(model.problem())
