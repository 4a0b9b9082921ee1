"""`dbfe predict`: a stored posterior, pushed through a case."""

import argparse
import math
from pathlib import Path
from typing import Any

import dbfe_fem
from dbfe_fem.cli.destination import Destination, default_folder
from dbfe_fem.cli.solving import add_case_command, assignments
from dbfe_fem.errors import InputError


def add_commands(commands: Any) -> None:
    purpose = "u under a stored posterior: at new points, later times or changed forcing"
    parser = add_case_command(commands, "predict", purpose, _predict)
    add = parser.add_argument
    add(
        "--posterior", type=Path, metavar="DIR", help="a calibration's results (default: results/<case name>)"
    )
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="changes one of [constants]")
    add("--end", type=float, metavar="T", help="changes time.end, and reports u then")
    add(
        "--at", action="append", metavar="X,Y", help="a point, in place of the case's probes; may be repeated"
    )
    add("--times", metavar="T1,T2", help="in place of the case's probe times; may pass time.end")
    add("--threshold", type=float, metavar="U", help="gives the probability that u is above U")
    add("--field", metavar="NAME", help="of several fields, the one to report")
    add("--method", choices=("dbfe", "mc"), default="dbfe")
    add("--samples", type=int, metavar="N", help="the most draws to use (default: 20000, or 400 with mc)")


def _numbers(option: str, text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{option} {text}: write numbers with commas between them, such as 0.5,2.")
    return numbers


def _predict(arguments: argparse.Namespace) -> int:
    from dbfe_fem.jobs.prediction import prediction_table

    constants = {}
    for name, values in assignments(arguments.set).items():
        if len(values) != 1 or not math.isfinite(values[0]):
            raise InputError(f"--set {name}: a constant takes one finite number, with a decimal point.")
        constants[name] = values[0]
    points = arguments.at and [_numbers("--at", text) for text in arguments.at]
    times = None if arguments.times is None else _numbers("--times", arguments.times)
    problem = dbfe_fem.load(arguments.case, replace=constants, end=arguments.end, readings=False)
    if arguments.end is None and times and max(times) > problem.end > 0:
        problem = dbfe_fem.load(arguments.case, replace=constants, end=max(times), readings=False)
    if arguments.end is not None and times is None:
        times = list(dict.fromkeys([*problem.probe_times, problem.end]))
    posterior = arguments.posterior or default_folder([problem])
    arguments.no_report = True
    destination = Destination(arguments, [problem], "predict")
    destination.refuse_to_replace(posterior)
    result = dbfe_fem.predict(
        problem,
        posterior,
        points=points,
        times=times,
        threshold=arguments.threshold,
        field=arguments.field,
        method=arguments.method,
        samples=arguments.samples,
        seed=arguments.seed,
    )
    return destination.finish(result, prediction_table)
