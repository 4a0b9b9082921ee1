"""Case files from dictionaries, and quadrature that owes nothing to the package."""

import json
from itertools import product

import numpy as np
from scipy import special, stats

POINT = {"box": [[0], [1]], "cells": [2]}
"""Enough for a solution that is uniform in space."""


def rod(cells, degree=1, length=1):
    return {"box": [[0], [length]], "cells": [cells], "degree": degree}


def normal(mean, std):
    return {"prior": "normal", "mean": mean, "std": std}


def lognormal(median, sigma):
    return {"prior": "lognormal", "median": median, "sigma": sigma}


def uniform(low, high):
    return {"prior": "uniform", "low": low, "high": high}


def inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(map(inline, value)) + "]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value)


def write_case(folder, readings=None, **tables):
    """`readings` is the columns x, t and value, and goes into readings.csv. `time=None` is steady."""
    tables = {"mesh": rod(8), "time": {"end": 1}} | tables
    if readings is not None:
        columns = np.column_stack(np.broadcast_arrays(*readings))
        np.savetxt(folder / "readings.csv", columns, delimiter=",", header="x,t,value", comments="")
        tables["observations"] = {"file": "readings.csv"} | tables["observations"]
    path = folder / "case.toml"
    path.write_text(
        "".join(f"{key} = {inline(table)}\n" for key, table in tables.items() if table is not None)
    )
    return path


def law(prior):
    match prior:
        case {"prior": "normal", "mean": mean, "std": std}:
            return stats.norm(mean, std)
        case {"prior": "lognormal", "median": median, "sigma": sigma}:
            return stats.lognorm(sigma, scale=median)
        case {"prior": "uniform", "low": low, "high": high}:
            return stats.uniform(low, high - low)
        case {"prior": "loguniform", "low": low, "high": high}:
            return stats.loguniform(low, high)
        case {"prior": "gamma", "shape": shape, "rate": rate}:
            return stats.gamma(shape, scale=1 / rate)
    low, high = prior.get("low", 0), prior.get("high", 1)
    return stats.beta(prior["a"], prior["b"], low, high - low)


def gauss(prior, count):
    """Nodes, and weights that sum to one."""
    if prior["prior"] in ("normal", "lognormal"):
        scores, weights = special.roots_hermitenorm(count)
        if prior["prior"] == "normal":
            nodes = prior["mean"] + prior["std"] * scores
        else:
            nodes = prior["median"] * np.exp(prior["sigma"] * scores)
    elif prior["prior"] == "gamma":
        nodes, weights = special.roots_genlaguerre(count, prior["shape"] - 1)
        nodes = nodes / prior["rate"]
    elif prior["prior"] == "beta":
        nodes, weights = special.roots_jacobi(count, prior["b"] - 1, prior["a"] - 1)
        low, high = law(prior).support()
        nodes = low + (high - low) * (nodes + 1) / 2
    else:
        nodes, weights = special.roots_legendre(count)
        nodes = law(prior).ppf((nodes + 1) / 2)
    return nodes, weights / weights.sum()


def tensor_gauss(priors, count):
    """Values by name, each (nodes,), and their weights."""
    rules = [gauss(prior, count) for prior in priors.values()]
    nodes = np.array(list(product(*(nodes for nodes, _ in rules))))
    weights = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
    return dict(zip(priors, nodes.T, strict=True)), weights


def codes(result):
    return {warning.code for warning in result.warnings}
