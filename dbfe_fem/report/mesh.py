"""The mesh with its named regions and boundaries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.report.canvas import GREY, PALE_GREY, PALETTE, WIDTH, panels
from dbfe_fem.report.maps import Maps, is_graph, positions, show_image
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.views import Line, Plane, View, outside, views

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PASTELS = ("#c6dcf0", "#fbdcb4", "#c8e8d2", "#f3cfe0", "#dcd3f0", "#f3ecb4", "#c4e9ee", "#e2d2c4")
_FACES = ("#8fc1ea", "#f7b071", "#8fd6b0", "#f09bbd", "#bba8ec", "#ecd96b", "#7fdbe6", "#cfa98f")
_MOST_FACETS, _MOST_NAMED = 20_000, 40


def mesh_table(mesh: Mapping[str, Any]) -> Table:
    kinds = {"region": mesh["regions"], "boundary": mesh["boundaries"]}
    rows = [[name, kind, f"{size:.6g}"] for kind, group in kinds.items() for name, size in group.items()]
    caption = (
        "The named parts. Compare their lengths, areas or volumes with what you expect, to check the units."
    )
    return Table(
        caption, ["name", "kind", "measure"], [["the whole mesh", "", f"{mesh['measure']:.6g}"], *rows]
    )


def mesh_pictures(maps: Maps, mesh: Mapping[str, Any]) -> list[Picture]:
    """`mesh` is the summary's entry. Collective."""
    space, domain = maps.pde.space, maps.pde.space.domain
    regions = _coloured(mesh["regions"], _PASTELS)
    boundaries = _coloured(mesh["boundaries"], _FACES if domain.tdim == 3 else PALETTE)
    region_key = [(colour, f"region {name}") for name, colour in list(regions.items())[:_MOST_NAMED]]
    boundary_key = [(colour, f"boundary {name}") for name, colour in list(boundaries.items())[:_MOST_NAMED]]
    in_regions = [(domain.regions[name], colour) for name, colour in regions.items()]
    shown = views(space, maps.marks, 640)
    if domain.tdim < 3:
        lines = [(_facet_corners(domain, name), colour) for name, colour in boundaries.items()]
        return [_picture(maps, "The mesh.", shown, in_regions, lines, region_key + boundary_key)]
    on_skin = [(domain.boundaries[name], colour) for name, colour in boundaries.items()]
    return [
        _picture(maps, "The mesh from outside.", outside(space, 560), on_skin, [], boundary_key),
        _picture(maps, "Slices through the mesh.", shown, in_regions, [], region_key),
    ]


def _coloured(measures: Mapping[str, float], colours: Sequence[str]) -> dict[str, str]:
    """The largest group comes first, so that one that overlaps it is painted on top."""
    return dict(zip(sorted(measures, key=lambda name: -float(f"{measures[name]:.9g}")), cycle(colours)))


def _facet_corners(domain: Domain, name: str) -> Array:
    facets = domain.boundaries[name]
    some = facets[evenly(len(facets), max(1, _MOST_FACETS // domain.comm.size))]
    corners = domain.mesh.geometry.x[domain.facet_vertices(some)][..., : domain.gdim]
    return np.concatenate(domain.comm.gather(corners) or [corners])


def _picture(
    maps: Maps,
    caption: str,
    shown: Sequence[View],
    groups: Sequence[tuple[Array, str]],
    lines: Sequence[tuple[Array, str]],
    key: Sequence[tuple[str, str]],
) -> Picture:
    comm, samples = maps.pde.comm, []
    for view in shown:
        group = np.zeros(len(view.entities))
        for number, (entities, _) in enumerate(groups, 1):
            group[np.isin(view.entities, entities)] = number
        identity = view.entities.astype(float) * comm.size + comm.rank
        light = view.facing() if isinstance(view, Plane) and not view.labels else np.ones(1)
        samples.append((view.collect(group), view.collect(identity), light))

    def draw() -> Figure:
        from matplotlib.colors import to_rgba_array

        colours = to_rgba_array([PALE_GREY, *(colour for _, colour in groups)])
        height = 0.7 if is_graph(shown[0]) else 3.0
        if planes := [view for view in shown if isinstance(view, Plane)]:
            tallest = max(view.shape[0] / view.shape[1] for view in planes)
            height = float(np.clip((WIDTH / len(shown) - 0.95) * tallest, 1.0, 5.0))
        figure, axes = panels(len(shown), len(shown), height)
        for panel, view, (group, identity, light) in zip(axes, shown, samples, strict=True):
            painted = colours[np.nan_to_num(group).astype(int)]
            if isinstance(view, Line):
                _draw_line(panel, view, painted)
            else:
                show_image(panel, view, _with_edges(painted, identity, light))
            for corners, colour in lines:
                _draw_boundary(panel, view, corners, colour)
            panel.set_title(view.title)
            maps.mark(panel, view, numbered=view.title != "whole mesh")
        return figure

    return Picture(f"{caption} {maps.legend}", draw, key)


def _with_edges(painted: Array, identity: Array, light: Array) -> Array:
    """Shades an RGBA image, and darkens it where one cell gives way to the next."""
    cells = np.nan_to_num(identity, nan=-1)
    is_edge = (cells != np.roll(cells, 1, axis=0)) | (cells != np.roll(cells, 1, axis=1))
    painted[..., :3] *= ((0.65 + 0.35 * np.nan_to_num(light, nan=1)) * np.where(is_edge, 0.76, 1))[..., None]
    painted[..., 3] = (cells >= 0) | is_edge
    return (255 * painted.clip(0, 1)).astype(np.uint8)


def _draw_line(axes: Axes, view: Line, painted: Array) -> None:
    x, y = positions(view, view.x)[0].T
    axes.scatter(x, y, 60, painted, marker="s", linewidths=0)
    axes.set_xlabel("x")
    if is_graph(view):
        axes.set(yticks=[], ylim=(-1, 1))
        axes.spines["left"].set_visible(False)


def _draw_boundary(axes: Axes, view: View, corners: Array, colour: str) -> None:
    from matplotlib.collections import LineCollection

    xy, is_seen = positions(view, corners.reshape(-1, corners.shape[2]))
    if isinstance(view, Line):
        axes.scatter(xy[:, 0], xy[:, 1], 90, colour, marker="s", edgecolors=GREY, zorder=3)
    else:
        segments = xy.reshape(-1, 2, 2)[is_seen.reshape(-1, 2).all(axis=1)]
        axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=2.5, capstyle="round"))
