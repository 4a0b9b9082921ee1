"""Long work says what it is doing, whatever holds it up."""

import io
import logging
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest

from dbfe_fem import progress
from dbfe_fem.errors import log
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.surrogate.forward import Costs


class Screen(io.StringIO):
    def __init__(self, awaited):
        super().__init__()
        self.awaited, self.has_shown = awaited, threading.Event()

    def write(self, text):
        if self.awaited in text:
            self.has_shown.set()
        return super().write(text)


@pytest.mark.parametrize("handler", [logging.StreamHandler, progress.Bar])
def test_work_that_is_stuck_in_one_call_is_reported(handler, monkeypatch, caplog):
    screen = Screen("s left. Expanding: time steps 3 of 4")
    caplog.set_level(logging.INFO, log.name)
    monkeypatch.setattr(log, "handlers", [handler(screen)])
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    with progress.reporting():
        progress.stage("Expanding", 0.8, is_counted=True)
        with progress.counted("time steps", 4) as advance:
            advance(3)
            assert screen.has_shown.wait(60)
    assert ("60% |" in screen.getvalue()) == (handler is progress.Bar)


class Clock:
    """A job's time passes only when a test says so."""

    def __init__(self):
        self.now = 0.0
        self.job = progress.Progress(progress._Stage("Setting up", self.now))

    def after(self, seconds):
        self.now += seconds
        return self.job.estimate(self.now)

    def left_after(self, seconds):
        return self.after(seconds)[1]


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(progress, "perf_counter", lambda: clock.now)
    token = progress._current.set(clock.job)
    yield clock
    progress._current.reset(token)


def test_what_is_left_of_shares_follows_the_pace_so_far(clock):
    progress.stage("Choosing", 0.2)
    assert clock.after(10) == (0.0, None)
    progress.stage("Running", 0.6, is_counted=True)
    with progress.counted("runs", 100) as advance:
        advance(50)
        assert clock.after(10) == pytest.approx((0.4, 30))
    clock.after(10)
    progress.stage("Sampling", 0.8)
    assert clock.after(5) == pytest.approx((0.7, 15))
    assert clock.after(1e3)[0] < 0.8


def test_planned_work_is_told_at_once_whatever_the_setup_took(clock):
    clock.after(500)
    progress.planned_stage("Scanning", 1, 99)
    assert clock.left_after(0) == pytest.approx(100)


@pytest.mark.parametrize("pace", [0.4, 1, 4])
def test_the_clock_gives_the_pace_of_a_nominal_second(clock, pace):
    works = [20, 5, 40, 5, 30]
    for index, work in enumerate(works):
        progress.planned_stage("Working", work, sum(works[index + 1 :]))
        if index:
            assert 0.5 < clock.left_after(0) / (pace * sum(works[index:])) < 2
        clock.after(pace * work)


def test_a_stage_that_overruns_is_never_nearly_over(clock):
    progress.planned_stage("Checking", 10, 0)
    assert clock.left_after(300) == pytest.approx(100)


def test_a_count_corrects_the_price_of_its_stage(clock):
    progress.planned_stage("Correcting", 10, 0, is_counted=True)
    with progress.counted("runs", 100) as advance:
        advance(50)
        assert 50 < clock.left_after(100) <= 100
        advance(100)
        assert clock.left_after(200) == pytest.approx(100)


def test_the_last_share_is_the_work_that_was_planned_for_it(clock):
    progress.planned_stage("Sampling", 10, 30)
    clock.after(10)
    progress.stage("Checking", 1.0)
    assert clock.left_after(5) == pytest.approx(25)


def calibration_left(clock, stage, *, run=1.0, evaluation=1e-3, method="dbfe"):
    forward = SimpleNamespace(costs=lambda: Costs(run, run))
    stand_in = SimpleNamespace(cost=lambda: evaluation)
    posterior = SimpleNamespace(inner_count=2)
    enter(Context(forward, posterior, Policy(), None, fitted=stand_in, method=method), stage)
    clock.job.stage = replace(clock.job.stage, done=0.0)
    return clock.left_after(0)


def test_a_calibration_is_priced_by_the_solves_that_it_still_plans(clock):
    usual = calibration_left(clock, Stage.WEIGH)
    assert calibration_left(clock, Stage.SCAN) > usual > calibration_left(clock, Stage.CHECK)
    assert calibration_left(clock, Stage.WEIGH, run=10) > 5 * usual
    assert calibration_left(clock, Stage.WEIGH, evaluation=0.1) > 3 * usual
    assert calibration_left(clock, Stage.WEIGH, method="direct") > 5 * usual
    assert all(calibration_left(clock, stage) > 0 for stage in Stage)


def test_a_note_is_shown_until_its_work_ends(clock):
    with progress.noted() as note:
        note("at 3 s")
        assert clock.job.doing == "Setting up: at 3 s"
    assert clock.job.doing == "Setting up"


def test_quiet_work_starts_no_thread(caplog):
    caplog.set_level(logging.WARNING, log.name)
    before = threading.active_count()
    with progress.reporting():
        assert threading.active_count() == before
