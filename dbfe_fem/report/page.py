"""What a page is made of, and how it becomes HTML."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any, Literal

from dbfe_fem.errors import Notice, log
from dbfe_fem.report.canvas import data_uri

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """`draw` runs on rank 0 only, so it must not communicate. `key` pairs colours with their meanings."""

    caption: str
    draw: Callable[[], Figure]
    key: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    """A section without parts is left out, and so is a table without rows."""

    title: str
    parts: Sequence[Picture | Table]


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "fair", "bad", "plain"]
    headline: str
    lines: Sequence[str]


type Body = tuple[str, Verdict, list[Section]]
"""The kind of report, its verdict and its sections."""


@dataclass(frozen=True)
class Page:
    kind: str
    name: str
    verdict: Verdict
    warnings: Sequence[Notice]
    sections: Sequence[Section]
    summary: Mapping[str, Any]
    case_text: str | None

    @property
    def facts(self) -> list[tuple[str, str]]:
        summary, mesh = self.summary, self.summary["mesh"]
        rows = [("Mesh", f"{mesh['cells']:,} cells, {mesh['unknowns']:,} nodal values")]
        rows += [
            (f"Field {name}", f"{field['modes']} modes, which keep {field['variance']:.1%} of its variance")
            for name, field in summary["fields"].items()
        ]
        if evidence := summary.get("log_evidence"):
            rows.append(("Log evidence", f"{evidence['value']:.2f} ± {evidence['error']:.2g}"))
        keys = {"method": "Method", "simulator_runs": "Simulator runs", "seed": "Seed", "ranks": "MPI ranks"}
        rows += [(label, str(summary[key])) for key, label in keys.items() if key in summary]
        seconds = ", ".join(f"{phase} {spent:.1f}" for phase, spent in summary["seconds"].items())
        return [*rows, ("Seconds", seconds), ("Version", f"dbfe-fem {summary['version']}")]


def html(page: Page) -> str:
    from jinja2 import Environment, StrictUndefined

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    shown = [
        Section(section.title, [part for part in section.parts if isinstance(part, Picture) or part.rows])
        for section in page.sections
    ]
    return template.render(page=page, sections=[section for section in shown if section.parts], image=_image)


def _image(picture: Picture) -> tuple[str, int] | None:
    try:
        return data_uri(picture.draw)
    except (ValueError, ArithmeticError) as failure:
        # Numbers that no axis can hold must not cost the user the rest of a long run's report.
        log.warning("A picture in the report could not be drawn: %s", failure)
        return None
