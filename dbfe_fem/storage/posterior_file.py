"""posterior.nc, in ArviZ's layout. It is written through h5netcdf, since xarray is slow to import."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import Notice
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.storage.hdf5 import Sink, reading
from dbfe_fem.storage.provenance import check_format
from dbfe_fem.storage.staging import stored_file
from dbfe_fem.storage.stored_posterior import StoredPosterior

NAME = "posterior.nc"
_SAMPLE = ("chain", "draw")
_PRIOR_DRAWS = 1000


def write_posterior(
    stored: StoredPosterior,
    posterior: Posterior,
    predicted: Array,
    rows: Array,
    heights: Array,
    provenance: Mapping[str, Any],
    rng: np.random.Generator,
    folder: Path,
) -> None:
    """For one rank to call. `predicted` is what the sensors would read at the flattened draws `rows`, and
    `heights` the log density there.
    """
    origin = dict(provenance) | {"warnings": json.dumps([asdict(notice) for notice in stored.warnings])}
    prior = posterior.values(rng.standard_normal((_PRIOR_DRAWS, posterior.dimension)))
    with Sink(folder / NAME) as sink:
        with h5netcdf.File(sink, "w") as file:
            file.attrs.update(origin)
            group = file.create_group("posterior")
            group.attrs.update(origin | {"inference_library": "dbfe-fem"})
            for name, variable in _add_draws(group, stored.draws).items():
                variable.attrs["acts_on_u"] = int(name in stored.acting)
                if name in stored.priors:
                    variable.attrs["prior_quantiles"] = stored.priors[name]
            _add_draws(file.create_group("prior"), {name: prior[name][None] for name in stored.draws})
            _add_readings(file, posterior.likelihood, stored.draws, predicted, rows, heights, rng)
            for number, (name, (points, modes)) in enumerate(stored.modes.items()):
                group = file.create_group(f"field_modes_{number}")
                group.attrs["field"] = name
                _add(group, "points", ("point", "axis"), points)
                _add(group, "modes", ("point", "mode"), modes)
        sink.finish()


def _add(group: h5netcdf.Group, name: str, dimensions: tuple[str, ...], values: Array) -> Any:
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
            group.create_variable(dimension, (dimension,), data=np.arange(size))
    return group.create_variable(name, dimensions, data=values)


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _add_draws(group: h5netcdf.Group, draws: Mapping[str, Array]) -> dict[str, Any]:
    """An unknown called `chain` or `draw` gets an underscore. `long_name` is always the user's name."""
    taken, variables = {*_SAMPLE, *draws}, {}
    for name, values in draws.items():
        label = _unused(name, taken) if name in _SAMPLE else name
        modes = [_unused(f"{name}_mode", taken)] if values.ndim == 3 else []
        taken |= {label, *modes}
        variables[name] = _add(group, label, (*_SAMPLE, *modes), values)
        variables[name].attrs["long_name"] = name
    return variables


def _add_readings(
    file: h5netcdf.File,
    likelihood: Likelihood,
    draws: Mapping[str, Array],
    predicted: Array,
    rows: Array,
    heights: Array,
    rng: np.random.Generator,
) -> None:
    _add(file.create_group("observed_data"), "readings", ("reading",), likelihood.observed)
    group = file.create_group("constant_data")
    for name, values in (*zip("xyz", likelihood.points.T, strict=False), ("t", likelihood.times)):
        _add(group, name, ("reading",), values)
    _add(group, "table", ("reading",), likelihood.noise.sets)
    group.attrs["tables"] = json.dumps(
        [{"source": t.source, "fields": t.fields} for t in likelihood.noise.readings]
    )
    _add(group, "sensor", ("reading",), likelihood.noise.sensors)
    values_at_rows = {name: a.reshape(-1, *a.shape[2:])[rows] for name, a in draws.items()}
    replicas = likelihood.draw(predicted, values_at_rows, rng)
    group = file.create_group("posterior_predictive")
    # As coordinates, the others are not taken for predictions that lack observations.
    _add(group, "readings", (*_SAMPLE, "reading"), replicas[None]).attrs["coordinates"] = (
        "noise_free posterior_row"
    )
    _add(group, "noise_free", (*_SAMPLE, "reading"), predicted[None])
    _add(group, "posterior_row", _SAMPLE, rows[None])
    pointwise = likelihood.left_out(predicted, values_at_rows)
    _add(file.create_group("log_likelihood"), "readings", (*_SAMPLE, "reading"), pointwise[None])
    group = file.create_group("sample_stats")
    _add(group, "lp", _SAMPLE, heights[None])
    _add(group, "posterior_row", _SAMPLE, rows[None])


def read_posterior(path: Path) -> StoredPosterior:
    """From a posterior.nc, or the folder that holds one. Not collective."""
    source = stored_file(path, NAME)
    with reading(source) as file:
        about = _attributes(file)
        check_format(source, about)
        draws, acting, priors = {}, set(), {}
        for variable in file["posterior"].values():
            if name := (entries := _attributes(variable)).get("long_name"):
                draws[name] = variable[()]
                if entries["acts_on_u"]:
                    acting.add(name)
                if "prior_quantiles" in entries:
                    priors[name] = entries["prior_quantiles"]
        fields = (group for key, group in file.items() if key.startswith("field_modes_"))
        modes = {_attributes(group)["field"]: (group["points"][()], group["modes"][()]) for group in fields}
        warnings = tuple(Notice(**notice) for notice in json.loads(about["warnings"]))
        verdict, reason = about["verdict"], about["reason"]
        return StoredPosterior(
            draws, frozenset(acting), priors, modes, verdict, reason, warnings, str(source)
        )


def _attributes(node: Any) -> dict[str, Any]:
    """NetCDF libraries store one value as an array of one, and text as bytes or not."""
    entries = {}
    for key, stored in node.attrs.items():
        value = stored.item() if isinstance(stored, np.ndarray | np.generic) and stored.size == 1 else stored
        entries[key] = value.decode() if isinstance(value, bytes) else value
    return entries
