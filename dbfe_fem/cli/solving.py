"""The commands that take a case file and leave a folder of results."""

import argparse
from collections.abc import Callable
from typing import Any

import dbfe_fem
from dbfe_fem.cli.destination import Destination
from dbfe_fem.errors import InputError


def add_case_command(commands: Any, name: str, purpose: str, run: Callable[[argparse.Namespace], int]) -> Any:
    parser = commands.add_parser(name, help=purpose, description=purpose)
    parser.add_argument("case", metavar="CASE", help="the case file")
    parser.add_argument(
        "-o", "--output", metavar="DIR", help="where results go (default: results/<case name>)"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument("--no-report", action="store_true", help="write no report.html")
    parser.set_defaults(run=run)
    return parser


def add_commands(commands: Any) -> None:
    parser = add_case_command(commands, "calibrate", "the posterior of every unknown, checked", _calibrate)
    _add_others(parser)
    parser.add_argument("--method", choices=("dbfe", "direct", "laplace"), default="dbfe")
    parser.add_argument("--samples", type=int, metavar="N", help="draws to keep (default: until converged)")
    parser = add_case_command(
        commands, "propagate", "the prior's mean, std and sensitivities of u", _propagate
    )
    parser.add_argument("--method", choices=("dbfe", "gpc", "mc"), default="dbfe")
    parser.add_argument("--samples", type=int, metavar="N", help="Monte Carlo runs (default: 1000)")
    parser = add_case_command(
        commands, "simulate", "one deterministic run, and synthetic readings", _simulate
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="default: prior medians"
    )
    parser.add_argument("--noise", type=float, default=0.0, metavar="STD", help="added to readings.csv")
    _add_others(
        add_case_command(commands, "check", "read and validate everything, and solve nothing", _check)
    )


def _add_others(parser: Any) -> None:
    parser.add_argument(
        "others", nargs="*", metavar="CASE", help="more experiments, which share unknowns by name"
    )


def _load_all(arguments: argparse.Namespace) -> list[Any]:
    return [dbfe_fem.load(case) for case in (arguments.case, *arguments.others)]


def assignments(texts: list[str]) -> dict[str, list[float]]:
    """NAME=VALUE, or NAME=A,B,C for a field's coefficients."""
    values = {}
    for text in texts:
        name, _, numbers = text.partition("=")
        try:
            values[name.strip()] = [float(number) for number in numbers.split(",")]
        except ValueError:
            raise InputError(f"--set {text}: write NAME=NUMBER, such as k=2.5.") from None
    return values


def _calibrate(arguments: argparse.Namespace) -> int:
    problems = _load_all(arguments)
    destination = Destination(arguments, problems, "calibrate")
    result = dbfe_fem.calibrate(
        problems,
        method=arguments.method,
        samples=arguments.samples,
        seed=arguments.seed,
        checkpoint=destination.checkpoint,
    )
    return destination.finish(result)


def _propagate(arguments: argparse.Namespace) -> int:
    problem = dbfe_fem.load(arguments.case, readings=False)
    destination = Destination(arguments, [problem], "propagate")
    result = dbfe_fem.propagate(
        problem, method=arguments.method, samples=arguments.samples, seed=arguments.seed
    )
    return destination.finish(result)


def _simulate(arguments: argparse.Namespace) -> int:
    values = assignments(arguments.set)
    problem = dbfe_fem.load(arguments.case, readings=False)
    destination = Destination(arguments, [problem], "simulate")
    return destination.finish(dbfe_fem.simulate(problem, values, noise=arguments.noise, seed=arguments.seed))


def _check(arguments: argparse.Namespace) -> int:
    problems = _load_all(arguments)
    destination = Destination(arguments, problems, "check")
    return destination.finish(dbfe_fem.check(problems, seed=arguments.seed))
