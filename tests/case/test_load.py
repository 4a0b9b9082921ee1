import numpy as np
import pytest
from scipy import stats

from dbfe_fem.case import load, loader
from dbfe_fem.errors import InputError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.geometry.boxes import box
from dbfe_fem.simulator.runs import Simulator

ROD = "[mesh]\nbox = [[0], [1]]\ncells = [20]\n[time]\nend = 2\n[equation]\n"
PLAIN = ROD + "diffusivity = 1\n"
NORMAL = "[parameters]\na = { prior = 'normal', mean = 0, std = 1 }\n"
OBSERVED = PLAIN + "[observations]\nfile = 'log.csv'\n"
LOG = "x,t,value,std\n0.5,1,3,0.1\n0.5,1.5,,\n0.25,2,-4,0.2\n"


@pytest.fixture
def case(tmp_path):
    def case(text, log=LOG, encoding="utf-8", **keywords):
        (tmp_path / "log.csv").write_text(log)
        (tmp_path / "rod.toml").write_bytes(text.encode(encoding))
        return load(tmp_path / "rod.toml", **keywords)

    return case


@pytest.fixture
def layers(monkeypatch):
    """Gives the rod the regions `inner` (x < 0.5), `outer` and `whole`."""

    def layered(*arguments):
        domain = box(*arguments)
        geometry, cells = domain.mesh.geometry, domain.all_cells()
        inner = geometry.x[geometry.dofmaps[0], 0].mean(axis=1) < 0.5
        domain.regions.update(inner=cells[inner], outer=cells[~inner], whole=cells)
        return domain

    monkeypatch.setattr(loader, "box", layered)


def final_state(problem, steps=40):
    """The nodes' x, in order, and u there at the end."""
    model = Discretisation(problem)
    simulator = Simulator(model)
    u = simulator.run({}, simulator.regular_grid(problem.end / steps), [problem.end]).fields[:, 0]
    x = model.space.coordinates[:, 0]
    return np.sort(x), u[np.argsort(x)]


def test_signs_of_flux_transfer_and_point_source(case, layers):
    x, u = final_state(
        case(
            ROD + "capacity = 1e-3\ndiffusivity = { inner = 2, outer = [4] }\n"
            "[[boundary]]\non = 'x == 0'\nflux = 3\n[[boundary]]\non = 'right'\ntransfer = 2\nambient = 10\n"
            "[[point_source]]\nat = [0.5]\nrate = 5\n"
        )
    )
    # 3 flows through the inner layer, and 8 through the outer one and the film.
    assert u == pytest.approx(np.interp(x, [0, 0.5, 1], [15.75, 15, 14]))


def test_series_drives_the_source_through_a_constant(case):
    text = PLAIN + "capacity = 2\nsource = 'heat'\ninitial = 1\n[constants]\nheat = '3 * air'\n"
    problem = case(text + "[series.air]\nfile = 'log.csv'\ntime_scale = '1/60'", "t,value\n120,2\n0,0")
    assert final_state(problem)[1] == pytest.approx(1 + 3 * 2 / 2)


@pytest.mark.parametrize("degree", [1, 2])
def test_boundary_layer_at_a_cell_peclet_number_of_500(case, degree):
    text = ROD.replace("[time]", f"degree = {degree}\n[time]").replace("end = 2", "end = 20")
    text += "diffusivity = 5e-5\nvelocity = [1]\nsource = 1\n[[boundary]]\non = ['left', 'right']\nvalue = 0"
    x, u = final_state(case(text))
    # Outside a layer of width 5e-5 the steady solution is x. Plain Galerkin swings over the whole rod.
    assert np.abs(u - x)[x < 0.76].max() < 1e-3
    assert u.min() > -1e-9 and u.max() < 1.25


def test_slow_flow_is_not_stabilised(case):
    assert not case(ROD + "diffusivity = 0.026\nvelocity = 1").data
    assert case(ROD + "diffusivity = 0.024\nvelocity = 1").data


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ("'normal', mean = '2 * 4', std = 3", stats.norm(8, 3)),
        ("'lognormal', median = 40, sigma = 0.3", stats.lognorm(0.3, scale=40)),
        ("'uniform', low = 1, high = 4", stats.uniform(1, 3)),
        ("'loguniform', low = 1, high = 4", stats.loguniform(1, 4)),
        ("'gamma', shape = 4, rate = 8", stats.gamma(4, scale=1 / 8)),
        ("'beta', a = 2, b = 5, low = 1, high = 3", stats.beta(2, 5, 1, 2)),
    ],
)
def test_priors(case, table, law):
    problem = case(PLAIN + f"[parameters]\nlambda = {{ prior = {table} }}")
    scores = np.array([-1.0, 2.0])
    assert problem.parameters["lambda"].from_normal(scores) == pytest.approx(law.ppf(stats.norm.cdf(scores)))
    assert [notice.code for notice in problem.notices] == ["unused_name"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_files_as_windows_saves_them(case, encoding):
    problem = case(f"# 20 °C\n{PLAIN}".replace("\n", "\r\n"), encoding=encoding)
    assert (problem.name, problem.end, problem.probe_times) == ("rod", 2, (2,))


def test_constants_in_any_order_and_overrides(case):
    text = (
        PLAIN.replace("end = 2", "end = 'b'") + "[constants]\nb = '2 * a'\na = 3\n[probes]\ntimes = [5, 'a']"
    )
    assert (case(text).end, case(text).probe_times) == (6, (5, 3))
    assert case(text, replace={"a": 4}).end == 8
    assert (case(text, end=4).end, case(text, end=4).probe_times) == (4, (3,))


def test_readings(case):
    (found,) = case(OBSERVED).readings
    assert (found.points.tolist(), found.values.tolist()) == ([[0.5], [0.25]], [3, -4])
    assert (found.noise.tolist(), found.rows.tolist(), found.skipped) == ([0.1, 0.2], [2, 4], 1)
    (found,) = case(OBSERVED + "noise = { relative = 1, floor = 4 }").readings
    assert found.noise == pytest.approx([5, 32**0.5])


def test_wide_readings_and_round_off_at_the_end(case):
    text = OBSERVED.replace("end = 2", "end = 0.3") + "noise = 1\ntime_scale = 0.1\n"
    (found,) = case(text + "sensors = { B = [0.2], A = [0.7] }", "t,A,B\n1,5,\n3,6,7").readings
    table = np.column_stack([found.points, found.times, found.values])
    assert table.tolist() == [[0.7, 0.1, 5], [0.2, 0.3, 7], [0.7, 0.3, 6]]


def test_readings_may_be_left_unread(case):
    text = OBSERVED.replace("log.csv", "later.csv") + "noise = 0.5\nmeasures = '2 * u'"
    (found,) = case(text, readings=False).readings
    assert (found.points.shape, found.noise, found.measures({"u": 4})) == ((0, 1), 0.5, 8)


DOUBLING = "[constants]\nc0 = 'x'\n" + "".join(f"c{i + 1} = 'sin(c{i}) + c{i}'\n" for i in range(60))
REFUSALS = [
    ("format = 2\nnew = 1\n" + PLAIN, "format = 2.*newer"),
    (ROD + "difusivity = 1", "equation.difusivity.*'diffusivity'"),
    (ROD, "equation.diffusivity is missing"),
    (PLAIN + "[paramters]", "'parameters'"),
    (PLAIN + "source = 2 * x", r"TOML.*source = 2 \* x.*quotes"),
    (PLAIN.replace("end = 2", "end = -1"), "time.end = -1.*greater than 0"),
    (PLAIN.replace("end = 2", "end = 2\nstep = 1e-9"), "limit.*steps"),
    (PLAIN.replace("[20]", "[2.5]"), "mesh.cells = 2.5.*whole"),
    (PLAIN.replace("[20]", "[4e10]"), "limit.*cells"),
    (PLAIN + "[sampler]\nsamples = 1e12", "sampler.samples.*limit"),
    (PLAIN + "[fields.g]\nkernel = 'matern'\nstd = 1\nlength = 1", "fields.g.kernel.*Did you mean"),
    (PLAIN + NORMAL.replace("std", "sigma"), "parameters.a.sigma.*std"),
    (PLAIN + NORMAL.replace("std = 1", "std = 0"), "parameters.a.std = 0"),
    (PLAIN + NORMAL + "[constants]\na = 1", "also declared"),
    (PLAIN + "[constants]\nt = 1", "constants.t.*reserved"),
    (PLAIN + "[constants]\na = 'b'\nb = 'a'", "cycle"),
    (PLAIN + DOUBLING, "constants.c.*parts"),
    (PLAIN + "source = 'y'", "equation.source.*no y"),
    (PLAIN + "capacity = 'c'\n[constants]\nc = '1 + u'", "equation.capacity.*u may stand"),
    (ROD + "diffusivity = -1", "negative"),
    (ROD + "diffusivity = [1, 2]", "2 component"),
    (ROD + "diffusivity = { inner = 1 }", "10 cells.*outer"),
    (ROD + "diffusivity = { inner = 1, whole = 2 }", "'inner' and 'whole' overlap"),
    (ROD + "diffusivity = { iner = 1 }", "diffusivity.iner.*'inner'"),
    (PLAIN + "[[boundary]]\non = 'x > 2'\nvalue = 0", "selects no facet"),
    (PLAIN + "[[boundary]]\non = 'x < t'\nvalue = 0", "cannot depend on t"),
    (PLAIN + "[[boundary]]\non = 'left'\ntransfer = 1", "transfer with ambient"),
    (PLAIN + "[[boundary]]\non = 'left'\nvalue = 0\n[[boundary]]\non = 'x < 0.1'\nflux = 1", "overlap"),
    (PLAIN + NORMAL + "[[point_source]]\nat = ['a']\nrate = 1", "point_source.at.*Gaussian"),
    (PLAIN + "[probes]\ntimes = [1, 3]", r"probes.times\[2\] = 3"),
    (PLAIN + "[probes]\npoints = [[0.1, 0.2]]", "probes.points.*1-dimensional"),
    (PLAIN + "[series.air]\nfile = 'log.csv'", "series.air runs from t = 1"),
    (OBSERVED + "time_scale = 2", "log.csv: row 4: the time 4 .*end = 2"),
    (OBSERVED + "noise = 'a'\n" + NORMAL, "noise.*can be negative"),
    (OBSERVED.replace("log.csv", "Log.cvs"), "observations.file.*'log.csv'"),
]


@pytest.mark.parametrize(("text", "says"), REFUSALS, ids=[says for _, says in REFUSALS])
def test_refusals(case, layers, text, says):
    with pytest.raises(InputError, match=f"rod.toml: .*{says}"):
        case(text)
