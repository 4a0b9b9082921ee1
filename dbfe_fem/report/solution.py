"""The solution u: its moments as maps, and its values at the probes."""

from collections.abc import Mapping, Sequence
from typing import Any

from dbfe_fem.propagation.moments import Moments
from dbfe_fem.report.canvas import place
from dbfe_fem.report.maps import SPREAD, Layer, Maps
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.terminal import rounded

_MOST_PROBES = 60


def moments_picture(moments: Moments, maps: Maps) -> Picture:
    caption = f"The solution u at t = {moments.times[-1]:.6g}: its mean, and its standard deviation (std)."
    return maps.picture(
        caption, [Layer("mean of u", moments.mean[:, -1]), Layer("std of u", moments.std[:, -1], SPREAD)]
    )


def probe_table(probes: Sequence[Mapping[str, Any]]) -> Table:
    rows = []
    for p in probes[:_MOST_PROBES]:
        numbers = [f"{p['value']:.7g}"] if "value" in p else [rounded(p["mean"], p["std"]), f"{p['std']:.3g}"]
        rows.append([place(p["point"]), f"{p['t']:g}", *numbers])
    rest = f" These are the first {len(rows)} of {len(probes):,} in summary.json." * (len(rows) < len(probes))
    header = ["u"] if any("value" in probe for probe in probes) else ["mean of u", "std"]
    return Table(f"The solution at the probes.{rest}", ["probe", "t", *header], rows)
