"""Writes figures into the docs. A figure's place is marked <!--[name]-->like this<!--[]-->."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
_PLACE = re.compile(r"<!--\[([\w ,-]+)\]-->(.*?)<!--\[\]-->", re.DOTALL)

type Figures = dict[str, str]


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    """The `header`'s columns are separated by bars."""
    lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
    return "\n".join([*lines, *(f"| {' | '.join(map(str, row))} |" for row in rows)])


def write(figures: Mapping[str, str], root: Path = ROOT) -> None:
    placed = set()

    def filled(place: re.Match[str]) -> str:
        placed.add(name := place[1])
        text = figures.get(name, place[2])
        # A table must stand apart from its marks.
        return f"<!--[{name}]-->{f'\n\n{text}\n\n' if text.startswith('|') else text}<!--[]-->"

    for page in (root / "README.md", *root.glob("docs/*.md")):
        page.write_text(_PLACE.sub(filled, page.read_text(encoding="utf-8")), encoding="utf-8")
    if lost := figures.keys() - placed:
        raise KeyError(f"no page has a place for {sorted(lost)}")
