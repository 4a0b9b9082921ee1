"""What all results share: a summary, files and a page, each of which a result makes itself."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from html import escape
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

from dolfinx import fem

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import time_index
from dbfe_fem.dbfe.moments import Moments
from dbfe_fem.errors import Notice
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import on_root_only
from dbfe_fem.progress import reporting
from dbfe_fem.report.page import Body, Page, html
from dbfe_fem.report.terminal import table
from dbfe_fem.storage import folder as folders
from dbfe_fem.storage.fields_file import Field, of_state, write_fields
from dbfe_fem.storage.provenance import FORMAT, provenance


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """`summary`, `page` and the saving methods are collective."""

    command: ClassVar[str]
    pde: Discretisation
    seed: int
    seconds: dict[str, float]
    warnings: tuple[Notice, ...]

    @property
    def model(self) -> Discretisation:
        """Another name for `pde`."""
        return self.pde

    @property
    def name(self) -> str:
        return self.pde.problem.name

    @property
    def pdes(self) -> list[Discretisation]:
        """One for each experiment."""
        return [self.pde]

    @property
    def ok(self) -> bool:
        """False for an unverified posterior, or a missed tolerance."""
        return True

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        pde = self.pde
        return (
            {
                "format": FORMAT,
                "version": version("dbfe-fem"),
                "command": self.command,
                "seed": self.seed,
                "ranks": pde.comm.size,
                "seconds": self.seconds,
                "mesh": _mesh(pde),
                "fields": {
                    name: {"modes": len(f.eigenvalues), "variance": f.share}
                    for one in self.pdes
                    for name, f in one.fields.items()
                },
                "solution": pde.space.quantities,
                "warnings": [asdict(warning) for warning in self.warnings],
            }
            | self._experiments()
            | self._findings()
        )

    def _experiments(self) -> dict[str, Any]:
        if len(self.pdes) == 1:
            return {}
        entries = [
            {"name": p.problem.name, "mesh": _mesh(p), "case": p.problem.case_text or ""} for p in self.pdes
        ]
        return {"experiments": entries}

    def page(self) -> str | None:
        """report.html on rank 0, and None on the others."""
        kind, verdict, sections = self._body()
        problems = [pde.problem for pde in self.pdes]
        cases = "\n".join(
            f"# {p.name}\n" * (len(problems) > 1) + p.case_text for p in problems if p.case_text
        )
        page = Page(kind, self.name, verdict, self.warnings, sections, self.summary, cases or None)
        return on_root_only(self.pde.comm, lambda: html(page))

    def _repr_html_(self) -> str:
        """For Jupyter. The frame keeps the report's styles to itself."""
        page = escape(self.page() or "")
        return f'<iframe sandbox srcdoc="{page}" style="width: 100%; height: 45em; border: 0"></iframe>'

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": self._text()}

    def _text(self) -> str:
        return table(self.summary)

    def save(self, folder: str | PathLike[str], *, report: bool = True) -> None:
        self.save_data(Path(folder), report=report)
        if report:
            self.save_report(Path(folder))

    def save_data(self, folder: Path, *, report: bool, inputs: Collection[Path] | None = None) -> None:
        """All but the report, for which `report` keeps room. `inputs` are the files that the case reads."""
        summary = self.summary | {key: v for key, v in self._origin().items() if key not in self.summary}
        with reporting("Saving the results"):
            folders.save(
                [pde.problem for pde in self.pdes], folder, summary, self._write, report=report, inputs=inputs
            )

    def save_report(self, folder: Path) -> None:
        """It comes last, so that no fault in drawing it can cost the rest."""
        with reporting("Drawing the report"):
            folders.save_report(self.pde.comm, folder, self.page())

    def _findings(self) -> dict[str, Any]:
        """This kind of result's part of the summary."""
        raise NotImplementedError

    def _body(self) -> Body:
        """This kind of result's part of the page."""
        raise NotImplementedError

    def _write(self, draft: Path) -> dict[str, Any]:
        """Write all but the summary and the report, and return what the summary should say of it."""
        return {}

    def _origin(self) -> dict[str, Any]:
        return provenance(self.pde.problem, self.command, self.seed)

    def _probes(self, **columns: Array) -> list[dict[str, Any]]:
        """The summary's probes, by time and then by point, each with its entry of every column."""
        problem, labels = self.pde.problem, self.pde.probe_list.labels
        places = [
            label | {"t": None if problem.is_steady else t} for t in problem.probe_times for label in labels
        ]
        return [place | {key: float(c[i]) for key, c in columns.items()} for i, place in enumerate(places)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncertain(Result):
    method: str
    moments: Moments
    simulator_runs: int

    def mean(self, t: float | None = None, field: str | None = None) -> fem.Function:
        return self.pde.space.function(self.moments.mean[:, time_index(self.moments.times, t)], "mean", field)

    def std(self, t: float | None = None, field: str | None = None) -> fem.Function:
        return self.pde.space.function(self.moments.std[:, time_index(self.moments.times, t)], "std", field)

    def _findings(self) -> dict[str, Any]:
        units = self.pde.probe_units
        probes = self._probes(mean=units * self.moments.probe_mean, std=units * self.moments.probe_std)
        return {"method": self.method, "simulator_runs": self.simulator_runs, "probes": probes}

    def _write(self, draft: Path) -> dict[str, Any]:
        write_fields(self.pde.space, self.moments.times, self._fields(), self._origin(), draft)
        return {"expansions": 0}

    def _fields(self) -> Iterator[Field]:
        for step in range(len(self.moments.times)):
            yield from of_state(self.pde.space, "mean", step, self.moments.mean[:, step])
            yield from of_state(self.pde.space, "std", step, self.moments.std[:, step])


def _mesh(pde: Discretisation) -> dict[str, Any]:
    return pde.problem.domain.summary() | {"unknowns": pde.space.global_size - len(pde.meters)}
