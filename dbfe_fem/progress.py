"""Says what a long job is doing and how much of it is left, and keeps its wall time by phase.

The work only notes where it is. A thread of its own speaks, so that no solve can keep it silent.
"""

import logging
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from math import ceil
from time import perf_counter

from dbfe_fem.errors import log

QUIET_SECONDS = 3.0
_REDRAW_SECONDS = 0.2
_TELLING_SHARE = 0.03
"""Of the work: before that much is done, what is left cannot be told."""


@dataclass
class _Count:
    what: str
    total: int | None
    done: int = 0

    def advance(self, more: int = 1) -> None:
        self.done += more


@dataclass
class Progress:
    """A job is in a `stage`, which usually takes from one of its `shares` of the whole to the other."""

    stage: str = ""
    shares: tuple[float, float] = (0.0, 0.0)
    is_counted: bool = False
    counts: list[_Count] = field(default_factory=list)
    start: float = field(default_factory=perf_counter)
    stage_start: float = field(default_factory=perf_counter)

    @property
    def doing(self) -> str:
        counts = self.counts[-1:]
        said = (c.what if c.total is None else f"{c.what} {c.done:,} of {c.total:,}" for c in counts)
        return ": ".join([self.stage, *said])

    def estimate(self, now: float) -> tuple[float, float | None]:
        """The share of the job that is done, and the seconds left if they can be told."""
        (first, last), counts = self.shares, [count for count in self.counts if count.total]
        within = 0.0
        if self.is_counted and counts:
            within = counts[0].done / (counts[0].total or 1)
        elif first > 0:
            # A stage that is not counted is taken to go at the pace of those before it.
            expected = (self.stage_start - self.start) * (last - first) / first
            within = min(0.9, (now - self.stage_start) / (expected + 1e-9))
        done = first + within * (last - first)
        return done, (now - self.start) * (1 - done) / done if done >= _TELLING_SHARE else None


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def stage(name: str, until: float, *, is_counted: bool = False) -> None:
    """The job enters a stage that usually ends with the share `until` of it done.

    If it `is_counted`, its outermost count tells how far it has got.
    """
    if progress := _current.get():
        done = progress.shares[1] if until > progress.shares[1] else progress.estimate(perf_counter())[0]
        progress.stage, progress.shares, progress.is_counted = name, (done, max(until, done)), is_counted
        progress.stage_start = perf_counter()


@contextmanager
def counted(what: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function that counts one more, or as many more as it is told."""
    count, counts = _Count(what, total), (_current.get() or Progress()).counts
    counts.append(count)
    try:
        yield count.advance
    finally:
        counts[:] = [other for other in counts if other is not count]


@contextmanager
def noted() -> Iterator[Callable[[str], None]]:
    """Gives a function that says how far some work has got, where no count could tell."""
    count, counts = _Count("", None), (_current.get() or Progress()).counts
    counts.append(count)
    try:
        yield partial(setattr, count, "what")
    finally:
        counts[:] = [other for other in counts if other is not count]


def _left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"About {ceil(seconds)} s left. " if seconds < 120 else f"About {seconds / 60:.0f} min left. "


class Bar(logging.StreamHandler):  # type: ignore[type-arg]
    """A handler for a terminal. It keeps a progress bar below the messages."""

    _bar = None

    def emit(self, record: logging.LogRecord) -> None:
        if self._bar:
            self._bar.clear()
        super().emit(record)

    def draw(self, done: float, text: str) -> None:
        from tqdm import tqdm

        with self.lock or threading.Lock():
            if self._bar is None:
                # A container's terminal may claim no size at all, and tqdm would then draw nothing.
                columns, rows = shutil.get_terminal_size()
                layout = "{percentage:3.0f}% |{bar:12}| {desc}"
                self._bar = tqdm(
                    total=1, file=self.stream, leave=False, bar_format=layout, ncols=columns - 1, nrows=rows
                )
            self._bar.n = done
            self._bar.set_description_str(text)

    def remove(self) -> None:
        if self._bar:
            self._bar.close()
        self._bar = None


@contextmanager
def reporting(first_stage: str = "Setting up") -> Iterator[None]:
    """Reports on the work within, if the log takes information: on its `Bar`, or in a line now and then."""
    if _current.get() or not log.isEnabledFor(logging.INFO):
        yield
        return
    progress, is_over = Progress(first_stage), threading.Event()
    bar = next((handler for handler in log.handlers if isinstance(handler, Bar)), None)

    def report() -> None:
        while not is_over.wait(_REDRAW_SECONDS if bar else QUIET_SECONDS):
            done, seconds = progress.estimate(perf_counter())
            if bar:
                bar.draw(done, _left(seconds) + progress.doing)
            else:
                log.info("  %s%s", _left(seconds), progress.doing)

    token, speaker = _current.set(progress), threading.Thread(target=report, daemon=True)
    speaker.start()
    try:
        yield
    finally:
        is_over.set()
        speaker.join()
        _current.reset(token)
        if bar:
            bar.remove()


class Stopwatch:
    """`seconds` sums the time spent in each named phase, without the phases nested in it."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._start = perf_counter()

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._start

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start, counted = perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            own = perf_counter() - start - (sum(self.seconds.values()) - counted)
            self.seconds[name] = self.seconds.get(name, 0.0) + own
