"""The keys that say how to read a table."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal, Protocol


class TableOptions(Protocol):
    """A case file's `TableFile` has them, and validates them."""

    @property
    def file(self) -> str: ...

    @property
    def time(self) -> Sequence[Any]: ...

    @property
    def time_scale(self) -> float: ...

    @property
    def start(self) -> datetime | None: ...

    @property
    def time_format(self) -> str | None: ...

    @property
    def zone(self) -> str | None: ...

    @property
    def interval(self) -> float | None: ...

    @property
    def window(self) -> Sequence[float] | None: ...

    @property
    def date_order(self) -> Literal["dmy", "mdy", "ymd"] | None: ...

    @property
    def decimal(self) -> Literal[".", ","] | None: ...

    @property
    def encoding(self) -> str | None: ...

    @property
    def rows(self) -> Sequence[int] | None: ...

    @property
    def sheet(self) -> Any: ...

    @property
    def missing(self) -> Sequence[Any]: ...
