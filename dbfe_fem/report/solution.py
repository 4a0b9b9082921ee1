"""The solution u: its moments as maps, and its values at the probes."""

from collections.abc import Mapping, Sequence
from typing import Any

from dbfe_fem.dbfe.moments import Moments
from dbfe_fem.report.maps import SPREAD, Layer, Maps
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.terminal import probe_rows

_MOST_PROBES = 60


def moments_pictures(moments: Moments, maps: Maps, opening: str = "The") -> list[Picture]:
    """One for each field of the state."""
    space, pictures = maps.pde.space, []
    when = (
        "steady solution {}"
        if maps.pde.problem.is_steady
        else f"solution {{}} at t = {moments.times[-1]:.6g}"
    )
    for field in space.parts:
        mean, std = (space.nodal(moment[:, -1], field) for moment in (moments.mean, moments.std))
        caption = f"{opening} {when.format(field)}: its mean, and its standard deviation (std)."
        pictures.append(
            maps.picture(caption, [Layer(f"mean of {field}", mean), Layer(f"std of {field}", std, SPREAD)])
        )
    return pictures


def probe_table(probes: Sequence[Mapping[str, Any]]) -> Table:
    header, *rows = probe_rows(probes, _MOST_PROBES)
    return Table("The solution at the probes.", header, rows)
