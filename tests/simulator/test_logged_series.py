"""Steps on logged series, and what is said while steps are chosen."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import integrate, signal
from small_cases import POINT, normal, rod

import dbfe_fem
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator import step_placing
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import Accuracy, run_to_tolerance


def logged(folder, times, values):
    np.savetxt(folder / "air.csv", np.c_[times, values], delimiter=",", header="t,value", comments="")
    return {"air": {"file": "air.csv"}}


def test_times_that_a_file_has_rounded_give_few_lengths_of_step(case, tmp_path):
    hours = np.arange(24 * 60 + 1) / 24
    air = 10 + 5 * np.sin(2 * np.pi * hours) + np.random.default_rng(0).standard_normal(len(hours))
    problem = case(
        mesh=POINT,
        time={"end": 60},
        series=logged(tmp_path, hours.round(4), air),
        parameters={"k": normal(3, 0.1)},
        equation={"diffusivity": 1, "source": "k * (air - u)"},
        readings=(0.5, hours[6::6], 0),
        observations={"noise": 0.1},
    )
    simulator, draw = Simulator(Discretisation(problem)), {"k": np.array([3.0])}
    grid = run_to_tolerance(Runner(simulator), draw, Accuracy(2e-4))[0]
    # Only the steps that grow at the start have lengths of their own.
    assert len(grid.times) >= len(hours) and len(np.unique(grid.stage_lengths)) <= 8
    expected = signal.lsim(([3], [1, 3]), air, hours)[1][6::6]
    assert simulator.run(draw, grid).readings == pytest.approx(expected, abs=2e-4 * expected.max())


def test_radiation_to_a_logged_ambient_follows_its_ode(case, tmp_path):
    times, outputs = np.linspace(0, 1, 201), [0.25, 0.5, 1]
    air = 600 + 200 * np.sin(9 * times) + 20 * np.random.default_rng(0).standard_normal(len(times))
    problem = case(
        mesh=POINT,
        series=logged(tmp_path, times, air),
        equation={"diffusivity": 1e7, "initial": 300},
        boundary={"on": "left", "flux": "1e-8 * (air^4 - u^4)"},
        probes={"points": [[0.5]], "times": outputs},
    )
    expected = integrate.solve_ivp(
        lambda t, u: 1e-8 * (np.interp(t, times, air) ** 4 - u**4),
        (0, 1),
        [300.0],
        t_eval=outputs,
        max_step=1e-3,
        rtol=1e-8,
    ).y[0]
    run = dbfe_fem.simulate(problem)
    assert run.probe_values == pytest.approx(expected, abs=2e-4 * (expected.max() - 300))
    assert run.steps < 10 * len(times)


@pytest.fixture
def notes(monkeypatch):
    said = []

    @contextmanager
    def noted():
        yield said.append

    monkeypatch.setattr(step_placing, "noted", noted)
    return said


def blamed(notes):
    return {note.partition("held back by ")[2] for note in notes} - {""}


def test_the_note_gives_the_time_reached(case, notes):
    dbfe_fem.simulate(case(time={"end": 7}, equation={"diffusivity": 1, "source": "x - u^2"}))
    said = np.array(
        [re.search(r"at t = (\S+) of 7 in (\d+) steps", note).group(2, 1) for note in notes], float
    )
    for counts, times in (run.T for run in np.split(said, np.flatnonzero(said[:, 0] == 1)[1:])):
        assert list(counts) == list(range(1, len(counts) + 1))
        assert np.all(np.diff(times, prepend=0) > 0) and times[-1] == 7


@pytest.mark.parametrize("condition", [{"value": "air"}, {"flux": "air^2 - u^2"}])
def test_the_note_names_a_logged_series_that_holds_the_steps_back(case, tmp_path, notes, condition):
    times = np.linspace(0, 1, 81)
    problem = case(
        mesh=rod(6),
        series=logged(tmp_path, times, 2 + 0.5 * np.random.default_rng(0).standard_normal(len(times))),
        equation={"diffusivity": 1, "source": "-u^2"},
        boundary={"on": "left"} | condition,
        probes={"points": [[0.2]], "times": times[4::4]},
    )
    dbfe_fem.simulate(problem)
    (name,) = blamed(notes)
    assert re.fullmatch(r"\S*air in boundary\S*", name)


def test_the_note_names_a_stiff_source_that_holds_the_steps_back(case, notes):
    equations = {
        "a": {"diffusivity": 1, "initial": 2, "source": "30 * (a - a^3 / 3 - b)"},
        "b": {"diffusivity": 1, "source": "a"},
    }
    dbfe_fem.simulate(case(mesh=POINT, time={"end": 3}, equations=equations))
    assert blamed(notes) == {"equations.a.source"}
