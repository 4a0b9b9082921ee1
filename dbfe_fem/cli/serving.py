"""`dbfe serve`: the simulator and a stored expansion, for other programs' samplers."""

import argparse
import socket
from importlib.util import find_spec
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import dbfe_fem
from dbfe_fem.errors import InputError, log


def add_commands(commands: Any) -> None:
    purpose = "offer the simulator and a stored expansion over UM-Bridge"
    parser = commands.add_parser("serve", help=purpose, description=purpose)
    parser.add_argument("case", metavar="CASE", nargs="?", help="the case file, for its simulator")
    parser.add_argument("--expansion", type=Path, metavar="DIR", help="results that hold an expansion.h5")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    parser.add_argument("--port", type=int, default=4242, help="default: 4242; 0 takes any free port")
    parser.set_defaults(run=_serve)


def _serve(arguments: argparse.Namespace) -> int:
    from mpi4py import MPI

    if find_spec("umbridge") is None:
        raise InputError("serve needs the umbridge package. Install it with: pip install 'dbfe-fem[serve]'")
    if MPI.COMM_WORLD.size > 1:
        raise InputError("serve runs as one process. Leave out mpiexec, or start one server for each port.")
    if arguments.case is None and arguments.expansion is None:
        raise InputError("There is nothing to serve. Give a case file, --expansion DIR, or both.")
    from dbfe_fem.cli.bridge import serve
    from dbfe_fem.jobs.services import services

    with _listen(arguments.host, arguments.port) as listener:
        offered = services(arguments.case and dbfe_fem.load(arguments.case), arguments.expansion)
        for service in offered:
            log.info("%s: (%s) to %d values of u", service.name, ", ".join(service.labels), service.outputs)
        host, port = listener.getsockname()[:2]
        if not ip_address(host).is_loopback:
            log.warning("Warning: UM-Bridge has no passwords, so whoever reaches %s can run the model.", host)
        print(f"Serving at http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)
        serve(offered, listener)
    return 0


def _listen(host: str, port: int) -> socket.socket:
    # An empty host, as from an unset shell variable, would mean every interface.
    if not host or not 0 <= port <= 65535:
        raise InputError(f"--host '{host}' --port {port}: give an address, and a port from 0 to 65535.")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, UnicodeError) as error:
        raise InputError(f"Cannot listen on {host}, port {port}: {error}. Change --host or --port.") from None
