"""Long work says what it is doing, whatever holds it up."""

import io
import logging
import threading

import pytest

from dbfe_fem import progress
from dbfe_fem.errors import log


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


def test_what_is_left_follows_the_pace_so_far():
    counted = progress.Progress("Running", (0.2, 1.0), True, [progress._Count("runs", 100, 25)], 0.0, 10.0)
    assert counted.estimate(20.0) == pytest.approx((0.4, 30.0))
    uncounted = progress.Progress("Sampling", (0.5, 0.75), False, [], 0.0, 10.0)
    assert uncounted.estimate(12.0) == pytest.approx((0.6, 8.0))
    assert uncounted.estimate(1e3)[0] < 0.75
    assert progress.Progress(start=0.0).estimate(5.0) == (0.0, None)


def test_quiet_work_starts_no_thread(caplog):
    caplog.set_level(logging.WARNING, log.name)
    before = threading.active_count()
    with progress.reporting():
        assert threading.active_count() == before
