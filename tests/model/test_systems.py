"""Vector and mixed spaces, against the same forms solved by plain DOLFINx."""

import json
from xml.etree import ElementTree

import basix.ufl
import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

import dbfe_fem
from dbfe_fem import InputError, Model

DIRECT = {"snes_rtol": 1e-12, "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def side(axis, at=0.0):
    return lambda x: np.isclose(x[axis], at)


def fixed(space, where, value=0.0):
    """For a scalar subspace."""
    body = space.mesh
    facets = mesh.locate_entities_boundary(body, body.topology.dim - 1, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, body.topology.dim - 1, facets), space)


def solved(form, u, conditions):
    NonlinearProblem(form, u, bcs=conditions, petsc_options=DIRECT, petsc_options_prefix="plain_").solve()


def distance(ours, theirs):
    norms = [fem.assemble_scalar(fem.form(ufl.inner(f, f) * ufl.dx)) for f in (ours - theirs, theirs)]
    return np.sqrt(norms[0] / norms[1])


def elastic(u, v, stiffness, nu):
    strain, size = ufl.sym(ufl.grad(u)), len(u)
    stress = stiffness / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(size))
    return (ufl.inner(stress, ufl.grad(v)) + 1e6 * v[size - 1]) * ufl.dx


def beam(size=2, cells=4, degree=2):
    body = (
        mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        if size == 2
        else mesh.create_unit_cube(MPI.COMM_WORLD, *[cells] * 3)
    )
    model = Model(fem.functionspace(body, ("Lagrange", degree, (size,))))
    stiffness, nu = (
        model.parameter("E", chaospy.LogNormal(np.log(1e11), 0.2)),
        model.parameter("nu", chaospy.Uniform(0.2, 0.4)),
    )
    model.equation(elastic(model.u, model.v, stiffness, nu))
    return model


@pytest.mark.parametrize("size", [2, 3])
def test_elasticity_agrees_with_plain_dolfinx(size):
    model = beam(size, 3)
    model.dirichlet([0] * size, on=side(0))
    model.dirichlet(1e-6, on=side(0, 1), component=0)
    model.probes(model.through(side(0)))
    run, space = dbfe_fem.simulate(model.problem()), model.space
    conditions = [fixed(space.sub(axis), side(0)) for axis in range(size)] + [
        fixed(space.sub(0), side(0, 1), 1e-6)
    ]
    solved(elastic(u := fem.Function(space), ufl.TestFunction(space), 1e11, 0.3), u, conditions)
    assert distance(run.u(), u) < 1e-9
    # The clamp bears the whole weight.
    assert run.probe_values[-1] == pytest.approx(1e6)


def test_multigrid_gets_the_rigid_body_modes(monkeypatch):
    from dbfe_fem.fem import linear_solver

    def iterations():
        counts, solve = [], linear_solver.Factorisation.solve
        with monkeypatch.context() as patch:
            patch.setattr(
                linear_solver.Factorisation,
                "solve",
                lambda own, b: (solve(own, b), counts.append(own._ksp.its))[0],
            )
            return dbfe_fem.simulate(model.problem()), counts[-1]

    model = beam(3, 12, 1)
    model.dirichlet(0, on=side(0))
    direct = dbfe_fem.simulate(model.problem())
    assert direct.pde.terms.is_symmetric
    monkeypatch.setattr(linear_solver, "_LARGEST_DIRECT_3D", 0)
    run, with_modes = iterations()
    monkeypatch.setattr(linear_solver.Factorisation, "hint", lambda *_: None)
    assert distance(run.u(), direct.u()) < 1e-4 and with_modes < 0.8 * iterations()[1]


def reacting(u, rate, v, k):
    (a, b), (v_a, v_b) = ufl.split(u), ufl.split(v)
    flows = ufl.dot((1 + b**2) * ufl.grad(a), ufl.grad(v_a)) + 0.1 * ufl.dot(
        ufl.grad(b) + 0.5 * ufl.grad(a), ufl.grad(v_b)
    )
    return (ufl.dot(rate, v) + flows + k * a * b * (v_a - 2 * v_b) + (b - 1) * v_b) * ufl.dx(degree=4)


def mixed(body, *parts):
    elements = [
        basix.ufl.element("Lagrange", body.basix_cell(), degree, shape=shape) for degree, shape in parts
    ]
    return fem.functionspace(body, basix.ufl.mixed_element(elements))


def test_a_coupled_nonlinear_system_agrees_with_plain_dolfinx():
    space, step = mixed(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), (2, None), (1, None)), 0.05
    model = Model(space, end=4 * step, step=step, names=["a", "b"])
    model.equation(reacting(model.u, model.dudt, model.v, model.parameter("k", chaospy.Uniform(1, 3))))
    model.initial(lambda x: [1 + x[0] ** 2, x[1]])
    model.dirichlet(1, on=side(0), component="a")
    run = dbfe_fem.simulate(model.problem())

    u, origin, gamma = fem.Function(space), fem.Function(space), 1 - 0.5**0.5
    u.sub(0).interpolate(lambda x: 1 + x[0] ** 2)
    u.sub(1).interpolate(lambda x: x[1])
    form = reacting(u, (u - origin) / (gamma * step), ufl.TestFunction(space), 2.0)
    for _ in range(4):
        origin.x.array[:] = start = u.x.array.copy()
        solved(form, u, [fixed(space.sub(0), side(0), 1.0)])
        origin.x.array[:] = start + (1 - gamma) / gamma * (u.x.array - start)
        solved(form, u, [fixed(space.sub(0), side(0), 1.0)])
    assert max(distance(run.u(field=name), u.sub(number)) for number, name in enumerate("ab")) < 1e-7


def test_stokes_flow_calibrates_its_viscosity_and_needs_a_pressure_level():
    model = Model(
        mixed(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), (2, (2,)), (1, None)), names=["w", "p"]
    )
    (w, p), (v, q), mu = (
        ufl.split(model.u),
        ufl.split(model.v),
        model.parameter("mu", chaospy.LogNormal(np.log(1e3), 0.5)),
    )
    model.equation((mu * ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx)
    profile = lambda x: [1e-3 * x[1] * (1 - x[1]), 0]  # noqa: E731
    model.dirichlet(profile, on=lambda x: (x[0] < 1e-9) | (np.abs(x[1] - 0.5) > 0.499), component="w")
    # Poiseuille: p = 0.002 mu (1 - x).
    model.readings([0.25, 0.5], None, [0.0015 * 1400], noise=0.0015 * 7, measures=p)
    result = dbfe_fem.calibrate(model.problem(), seed=1)
    assert result.verdict == "verified"
    assert [result.draws["mu"].mean(), result.draws["mu"].std()] == pytest.approx([1400, 7], abs=0.7)
    model.dirichlet(profile, on=side(0, 1), component=0)
    with pytest.raises(InputError, match="nothing anchors p"):
        dbfe_fem.check(model.problem())


def test_a_vector_is_stored_predicted_and_shown_by_name(tmp_path):
    model = beam()
    model.dirichlet(0, on=side(0))
    model.probes([1, 0.5])
    result, truth = dbfe_fem.propagate(model.problem(), seed=1), {"E": 1.1e11, "nu": 0.33}
    exact = dbfe_fem.simulate(model.problem(), truth).probe_values
    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [probe["of"] for probe in summary["probes"]] == summary["solution"]["u"] == ["u[0]", "u[1]"]
    assert (
        summary["probes"][1]["sobol"]["E"]["first"] > 0.9 and "u[1]" in (tmp_path / "report.html").read_text()
    )
    kinds = {
        a.get("Name"): a.get("AttributeType")
        for a in ElementTree.parse(tmp_path / "fields.xdmf").iter("Attribute")
    }
    assert kinds["mean"] == kinds["mode_1"] == "Vector"
    stored = dbfe_fem.load_expansion(tmp_path)
    assert stored([1, 0.5], None, stored.xi(truth))[0, 0] == pytest.approx(exact, abs=1e-2 * abs(exact[1]))
    assert np.sort(stored.mean().x.array) == pytest.approx(
        np.sort(result.mean().x.array), rel=1e-9, abs=1e-18
    )
    assert dbfe_fem.design(model.problem(), 1, noise=1e-7, field="u[1]", seed=1).points[
        0, 0
    ] == pytest.approx(1)


REFUSALS = {
    r"nothing anchors u\[1\]": lambda m: m.dirichlet(0, on=side(0), component=0),
    "every shift and turn": lambda m: [m.dirichlet(0, on=side(axis), component=1 - axis) for axis in (0, 1)],
    "has 3 values": lambda m: m.dirichlet([0, 0, 0], on=side(0)),
    "from 0 to 1": lambda m: m.dirichlet(0, on=side(0), component=2),
    "measures is missing": lambda m: m.readings([0, 0], None, 1, noise=1),
    "no term holds the test function of u": lambda m: m.equation(m.u[0] * m.v[0] * ufl.dx),
    "Nedelec": lambda m: Model(fem.functionspace(m.space.mesh, ("N1curl", 1))),
    r"discontinuous \(DG\)": lambda m: Model(fem.functionspace(m.space.mesh, ("DG", 1, (2,)))),
    "give 1 different name": lambda m: Model(m.space, names=["a", "b"]),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_name_the_cause(words):
    model = beam()
    with pytest.raises(InputError, match=words):
        REFUSALS[words](model)
        dbfe_fem.check(model.problem())
