"""Services over the UM-Bridge protocol. Importing this needs the optional umbridge package."""

import socket
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import umbridge
from aiohttp import web

from dbfe_fem.errors import ConvergenceError, InputError
from dbfe_fem.jobs.services import Service


class _Model(umbridge.Model):
    def __init__(self, service: Service) -> None:
        super().__init__(service.name)
        self._service = service

    def get_input_sizes(self, config: Any = None) -> list[int]:
        return [len(self._service.unknowns)]

    def get_output_sizes(self, config: Any = None) -> list[int]:
        return [self._service.outputs]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: Any = None) -> list[list[float]]:
        if config:
            raise InputError("This model takes no config. Leave it empty.")
        return [self._service(parameters[0])]


def _refusal(kind: str, message: str, status: int) -> web.Response:
    return web.json_response({"error": {"type": kind, "message": message}}, status=status)


@web.middleware
async def _explained(request: web.Request, handler: Any) -> Any:
    """Turns failures into the protocol's errors, which clients show."""
    if request.path.endswith("ShMem"):
        # These would open any shared memory that a request names.
        return _refusal("UnsupportedFeature", "Shared memory is not offered.", 400)
    try:
        return await handler(request)
    except InputError as error:
        return _refusal("InvalidInput", str(error), 400)
    except ConvergenceError as error:
        return _refusal("InvalidOutput", f"The simulator failed: {error}.", 500)
    except (KeyError, TypeError, ValueError) as error:
        return _refusal("InvalidInput", f"The request is not valid UM-Bridge ({error!r}).", 400)


def serve(services: Sequence[Service], listener: socket.socket) -> None:
    """Answer on `listener` until Ctrl-C or SIGTERM."""
    # umbridge would listen on every interface, and has no option for it, so only its application is taken.
    # Should it ever start in another way, no socket can have this port.
    with patch.object(web, "run_app") as start:
        umbridge.serve_models([_Model(service) for service in services], port=-1)
    application = start.call_args.args[0]
    application.middlewares.append(_explained)
    web.run_app(application, sock=listener, print=None)
