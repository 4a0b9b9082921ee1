"""The command that chooses sensor positions."""

import argparse
from pathlib import Path
from typing import Any

import dbfe_fem
from dbfe_fem.cli.destination import Destination
from dbfe_fem.cli.solving import add_case_command
from dbfe_fem.errors import InputError

_LARGEST_FILE = 1 << 20


def add_commands(commands: Any) -> None:
    parser = add_case_command(
        commands, "design", "the best places for sensors, before any data exist", _design
    )
    add = parser.add_argument
    add("--sensors", type=int, required=True, metavar="K", help="how many to place")
    add("--times", metavar="T1,T2", help="when they are read (default: the probes' times)")
    add("--noise", type=float, metavar="STD", help="of one reading (default: the case's)")
    add("--field", metavar="NAME", help="the one that they read (default: what the case's sensors do)")
    add("--candidates", type=Path, metavar="FILE", help="a CSV of x,y,z (default: spread over the mesh)")


def _numbers(text: str, where: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{where}: cannot read {text[:80]!r}. Write numbers with commas between.") from None


def _read_points(path: Path, gdim: int) -> list[list[float]]:
    from dbfe_fem.tables.text import decode, read_bytes

    try:
        lines = decode(read_bytes(path, _LARGEST_FILE)).splitlines()
    except InputError as error:
        raise InputError(f"--candidates {path}: {error}") from None
    rows = [(f"{path}, row {i}", line) for i, line in enumerate(lines, 1) if line.strip()]
    if rows and rows[0][1].replace(" ", "").replace('"', "").lower() in ("x", "x,y", "x,y,z"):
        del rows[0]
    points = [_numbers(line, where) for where, line in rows]
    for (where, line), point in zip(rows, points, strict=True):
        if len(point) < gdim or any(point[gdim:]):
            raise InputError(
                f"{where}: {line[:80]!r} is no point of this mesh. Give {','.join('xyz'[:gdim])}."
            )
    return [point[:gdim] for point in points]


def _design(arguments: argparse.Namespace) -> int:
    problem = dbfe_fem.load(arguments.case, readings=False)
    from dbfe_fem.jobs.design import design
    from dbfe_fem.jobs.placement import describe
    from dbfe_fem.parallel import on_root

    domain, file = problem.domain, arguments.candidates
    destination = Destination(arguments, [problem], "design")
    result = design(
        problem,
        arguments.sensors,
        times=None if arguments.times is None else _numbers(arguments.times, "--times"),
        noise=arguments.noise,
        field=arguments.field,
        candidates=on_root(domain.comm, lambda: _read_points(file, domain.gdim)) if file else None,
        seed=arguments.seed,
    )
    return destination.finish(result, describe)
