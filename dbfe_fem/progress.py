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
from math import ceil, isclose
from time import perf_counter

from dbfe_fem.errors import log

QUIET_SECONDS = 3.0
_REDRAW_SECONDS = 0.2
_TELLING_SHARE = 0.03
"""Of the work: before that much is done, what is left cannot be told."""
_TRUSTED_SHARE = 0.15
"""Of the work: what is expected of it weighs as much as the timing of that share."""
_OVERRUN_SHARE = 1 / 3
"""Of the time that a stage has taken: at least that much is taken to be left, unless it is counted."""


@dataclass
class _Count:
    what: str
    total: int | None
    done: int = 0

    def advance(self, more: int = 1) -> None:
        self.done += more


@dataclass(frozen=True)
class _Stage:
    """A stage has been at its `work` since `start`. More lies `ahead`, and what is `done` took `seconds`.

    Work is in nominal seconds if it `is_priced`, and else in shares of the job.
    """

    name: str
    start: float
    work: float = 0.0
    ahead: float = 1.0
    done: float = 0.0
    seconds: float = 0.0
    is_counted: bool = False
    is_priced: bool = False

    @property
    def whole(self) -> float:
        return self.done + self.work + self.ahead

    def pace(self, work: float = 0.0, seconds: float = 0.0) -> float:
        """The seconds that a unit of work takes, once so much more `work` has taken so many `seconds`."""
        trusted = _TRUSTED_SHARE * self.whole if self.is_priced else 0.0
        measured = trusted + self.done + work
        return (trusted + self.seconds + seconds) / measured if measured else 0.0

    def rest(self, spent: float, counted: float) -> float:
        """The seconds left of this stage, of which the share `counted` is known to be done."""
        expected = self.pace() * self.work
        if not counted:
            return max(expected - spent, _OVERRUN_SHARE * spent)
        trusted = _TRUSTED_SHARE if expected else 0.0
        return (1 - counted) * (spent + trusted * expected) / (counted + trusted)


@dataclass
class Progress:
    """A job is in a `stage`, which is replaced whole, since another thread reads it."""

    stage: _Stage
    counts: list[_Count] = field(default_factory=list)

    @property
    def doing(self) -> str:
        counts = self.counts[-1:]
        said = (c.what if c.total is None else f"{c.what} {c.done:,} of {c.total:,}" for c in counts)
        return ": ".join([self.stage.name, *said])

    def estimate(self, now: float) -> tuple[float, float | None]:
        """The share of the job that is done, and the seconds left if they can be told."""
        stage = self.stage
        shares = [count.done / count.total for count in self.counts if count.total]
        # A count that has passed its total tells no more than the clock does.
        counted = shares[0] if stage.is_counted and shares and shares[0] <= 1 else 0.0
        if not (counted or stage.pace()):
            return 0.0, None
        spent = max(now - stage.start, 1e-9)
        rest = stage.rest(spent, counted)
        within = counted or spent / (spent + rest)
        share = (stage.done + within * stage.work) / stage.whole
        if share < _TELLING_SHARE and not stage.is_priced:
            return share, None
        return share, rest + stage.ahead * stage.pace(stage.work, spent + rest)


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def stage(name: str, until: float, *, is_counted: bool = False) -> None:
    """The job enters a stage that usually ends with the share `until` of it done.

    If it `is_counted`, its outermost count tells how far it has got.
    """
    if progress := _current.get():
        former, now = progress.stage, perf_counter()
        end = until * former.whole
        done = former.done + former.work
        if end < done or isclose(end, done):
            done = progress.estimate(now)[0] * former.whole
        work = max(end - done, 0.0)
        ahead = former.whole - done - work
        seconds = former.seconds + now - former.start
        progress.stage = _Stage(name, now, work, ahead, done, seconds, is_counted, former.is_priced)


def planned_stage(name: str, work: float, ahead: float, *, is_counted: bool = False) -> None:
    """The job enters a `stage` of so many nominal seconds of `work`, with so many more `ahead` of it.

    The clock since the first such stage tells how long a nominal second takes.
    """
    if progress := _current.get():
        former, now = progress.stage, perf_counter()
        done = former.done + former.work if former.is_priced else 0.0
        seconds = former.seconds + now - former.start if former.is_priced else 0.0
        progress.stage = _Stage(name, now, work, ahead, done, seconds, is_counted, is_priced=True)


@contextmanager
def _shown(count: _Count) -> Iterator[_Count]:
    progress = _current.get()
    counts = progress.counts if progress else []
    counts.append(count)
    try:
        yield count
    finally:
        counts[:] = [other for other in counts if other is not count]


@contextmanager
def counted(what: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function that counts one more, or as many more as it is told."""
    with _shown(_Count(what, total)) as count:
        yield count.advance


@contextmanager
def noted() -> Iterator[Callable[[str], None]]:
    """Gives a function that says how far some work has got, where no count could tell."""
    with _shown(_Count("", None)) as count:
        yield partial(setattr, count, "what")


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
    progress, is_over = Progress(_Stage(first_stage, perf_counter())), threading.Event()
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
