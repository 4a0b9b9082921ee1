"""The case file's tables and keys. Keys typed `Any` hold expressions, which `Scope` parses afterwards."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from dbfe_fem import limits
from dbfe_fem.case.prior_schema import Gamma, InverseGamma, Parameter
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.problem.settings import RandomField, Sampler, Solver, Time
from dbfe_fem.problem.values import (
    Count,
    Label,
    NonNegative,
    Number,
    Point,
    Positive,
    PositiveOrParameter,
    Section,
    Setting,
    SourcePoint,
    Start,
    Whole,
    Zone,
    listed,
    per_axis,
    positive_or_parameter,
)

FORMAT = 1
Filled = Field(min_length=1)


class Mesh(Section):
    file: str | None = None
    box: list[Point] | None = None
    cells: Annotated[list[Count], listed, per_axis] | None = None
    scale: Positive = 1.0
    degree: Annotated[Whole, Field(ge=1, le=2)] = 1
    symmetry: Literal["cylindrical", "spherical"] | None = None
    grading: Annotated[list[Positive], listed, per_axis] | None = None

    @model_validator(mode="after")
    def _file_or_box(self) -> Self:
        if self.grading is not None and len(self.grading) != len(self.cells or ()):
            raise ValueError("grading is for a box, and has one entry an axis, as cells has.")
        if self.file is not None and self.box is None and self.cells is None:
            return self
        if self.file is not None or self.box is None or self.cells is None:
            raise ValueError("give either file, or both box and cells.")
        if len(self.box) != 2 or any(len(corner) != len(self.cells) for corner in self.box):
            raise ValueError("box is two corners, and both they and cells have one entry an axis.")
        if any(low >= high for low, high in zip(*self.box, strict=True)):
            raise ValueError("box is [[x0, y0], [x1, y1]], the lower corner first, with x0 < x1 and y0 < y1.")
        if math.prod(self.cells) > limits.CELLS:
            raise ValueError(f"that is past the limit of {limits.CELLS:,} cells. Use fewer cells.")
        return self


class Equation(Section):
    capacity: Any = 1.0
    diffusivity: Any
    velocity: Any = None
    source: Any = None
    initial: Any = None


class Boundary(Section):
    on: Annotated[list[Label], Filled, listed]
    value: Any = None
    flux: Any = None
    transfer: Any = None
    ambient: Any = None
    store: str | None = None
    of: str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = ({"value"}, {"flux"}, {"transfer", "ambient"}, {"flux", "transfer", "ambient"})
        with_store = ({"store"}, {"store", "transfer"}, {"store", "transfer", "flux"})
        if self.model_fields_set - {"on", "of"} not in (*kinds, *with_store):
            raise ValueError(
                "give value alone, or flux, or store, or transfer with ambient or with store (flux may join "
                "a transfer)."
            )
        return self


class Store(Section):
    capacity: Any
    initial: Any = 0.0
    source: Any = 0.0


class PointSource(Section):
    at: SourcePoint
    rate: Any
    of: str | None = None


_OF_STAMPS = frozenset({"time", "time_format", "start", "zone", "date_order"})


class TableFile(Section):
    """The keys that say how to read a table."""

    file: str
    time: Annotated[list[Label], Field(min_length=1), listed] = Field(["t"])
    value: Annotated[list[Label], Filled, listed] = Field(["value"])
    time_format: str | None = None
    zone: Zone | None = None
    interval: Positive | None = None
    window: list[Number] | None = None
    time_scale: Positive = 1.0
    start: Start | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Label = None
    missing: Annotated[list[Setting], listed] = Field([])
    rows: list[Count] | None = None

    @model_validator(mode="after")
    def _block(self) -> Self:
        if self.rows is not None and (len(self.rows) != 2 or self.rows[0] > self.rows[1]):
            raise ValueError("rows is the first and the last row to read, as in rows = [33, 68].")
        if self.window is not None and (len(self.window) != 2 or self.window[0] > self.window[1]):
            raise ValueError("window is the first and the last time to keep, as in window = [0, 1200].")
        for name in sorted(self.model_fields_set & _OF_STAMPS) if self.interval else ():
            raise ValueError(f"interval stands in place of a time column. Remove it, or {name}.")
        if self.interval:
            self.time.clear()
        return self

    def timeless(self, key: str, why: str) -> Self:
        for name in sorted(
            self.model_fields_set & {*_OF_STAMPS, "time_scale", "interval", "window", "correlation_time"}
        ):
            raise InputError(f"{key}.{name}: {why}, so it has no times. Remove {name}.")
        return self.model_copy(update={"time": []})


class MapFile(TableFile):
    """A table, or a mesh file whose array is `value`."""

    scale: Positive | None = None
    component: Count | None = None


class Sensor(Section):
    at: Point | None = None
    through: Annotated[list[Label], Filled, listed] | None = None
    over: Annotated[list[Label], Filled, listed] | None = None
    store: str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.model_fields_set - {"measures", "columns"}) != 1:
            raise ValueError("give a position, or just one of through, over and store.")
        return self


class Probe(Sensor):
    measures: Any = None


positioned = BeforeValidator(lambda value: value if isinstance(value, dict) else {"at": value})


class RelativeNoise(Section):
    relative: NonNegative
    floor: NonNegative = 0.0


def _noise(value: Any, info: ValidationInfo) -> RelativeNoise | float | str:
    if isinstance(value, dict):
        return RelativeNoise.model_validate(value, context=info.context)
    return positive_or_parameter(value, info)


class Channel(Sensor):
    """It reads the mean of its `columns`, or else the column of its own name."""

    columns: Annotated[list[Label], Filled, listed] | None = None


class Positions(TableFile):
    """A table of sensors' names, and their x, y and z."""

    sensor: Label = "sensor"


class Observations(TableFile):
    sensors: Annotated[dict[str, Annotated[Channel, positioned]], Filled] | None = None
    sensor: Label = None
    positions: (
        Annotated[Positions, BeforeValidator(lambda v: v if isinstance(v, dict) else {"file": v})] | None
    ) = None
    measures: Any = None
    noise: Annotated[Any, BeforeValidator(_noise)] = None
    correlation_time: PositiveOrParameter = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        is_named = self.sensors or self.positions
        if is_named and self.sensor is None and "value" in self.model_fields_set:
            raise ValueError(
                "give either sensors (wide form) or value (long form), not both; or name the column of "
                "their names in sensor."
            )
        if self.sensor is not None and (
            not is_named or any(one.columns for one in (self.sensors or {}).values())
        ):
            raise ValueError(
                "sensor names a column of sensors' names. Say where they are in sensors or positions, "
                "without columns."
            )
        if self.sensors and len({len(sensor.at) for sensor in self.sensors.values() if sensor.at}) > 1:
            raise ValueError("the sensors differ in their number of coordinates. Give each one an axis.")
        return self


class Discrepancy(Section):
    variance: InverseGamma
    strength: Gamma


class Probes(Section):
    points: list[Annotated[Probe, positioned]] = Field([])
    measures: Any = None
    times: Annotated[list[Number], Filled, listed] | None = None


class Case(Section):
    format: Count = FORMAT
    mesh: Mesh
    time: Time | None = None
    regions: dict[str, str] = Field({})
    constants: dict[str, Any] = Field({})
    parameters: dict[str, Parameter] = Field({})
    fields: dict[str, RandomField] = Field({})
    equation: Equation | None = None
    equations: Annotated[dict[str, Equation], Filled] | None = None
    boundary: Annotated[list[Boundary], listed] = Field([])
    point_source: Annotated[list[PointSource], listed] = Field([])
    series: dict[str, TableFile] = Field({})
    maps: dict[str, MapFile] = Field({})
    stores: dict[str, Store] = Field({})
    observations: Annotated[list[Observations], listed] = Field([])
    discrepancy: Discrepancy | None = None
    probes: Probes = Probes.model_construct()
    solver: Solver = Solver.model_construct()
    sampler: Sampler = Sampler.model_construct()

    @property
    def by_field(self) -> dict[str, Equation]:
        return self.equations or ({"u": self.equation} if self.equation else {})

    def field(self, name: str | None, key: str) -> str:
        """The one that `key` names, or the only one."""
        if name is None and len(self.by_field) > 1:
            raise InputError(
                f"{key} is missing, and the case has several fields. Give one of {', '.join(self.by_field)}."
            )
        if name is not None and name not in self.by_field:
            raise InputError(
                f"{key} = {name!r} is no field of the equations. {suggestion(name, self.by_field)}"
            )
        return name or next(iter(self.by_field))

    @property
    def end(self) -> float:
        return self.time.end if self.time else 0.0
