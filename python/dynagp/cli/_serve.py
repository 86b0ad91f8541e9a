"""The serve command."""

from __future__ import annotations

import ipaddress
import socket
import sys
from pathlib import Path

from dynagp._support._extras import require
from dynagp.cli import _flags
from dynagp.cli._flags import Arguments
from dynagp.cli._models import add_model_file, load_model
from dynagp.cli._output import show
from dynagp.exceptions import warn


def register(commands: _flags.Commands) -> None:
    parser = _flags.command(
        commands,
        serve,
        "MODEL",
        "model.dynagp",
        "model.dynagp --host 0.0.0.0 --port 8000 --allow-host lab-pc",
    )
    add_model_file(parser)
    parser.add_argument(
        "--port", type=_flags.count(0), default=4242, help="0 for any free one (default: 4242)"
    )
    parser.add_argument(
        "--host", default="127.0.0.1", metavar="ADDRESS", help="where to listen (default: this machine alone)"
    )
    parser.add_argument(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a further name by which clients call this machine; may be repeated",
    )
    _flags.add_threads_and_seed(parser, seed=False)


def serve(arguments: Arguments) -> None:
    """Show a model on a page with sliders. Other programs call it there by UM-Bridge, as "forward"."""
    uvicorn, _ = (require(name, "dynagp serve") for name in ("uvicorn", "starlette"))
    from dynagp.cli.serving._app import application
    from dynagp.cli.serving._guard import Hosts

    model = load_model(arguments).set_params(progress=False)
    with _listening(arguments.host, arguments.port) as listener:
        address, port = listener.getsockname()[:2]
        is_open = not ipaddress.ip_address(address).is_loopback
        hosts = Hosts.of([arguments.host, *arguments.allow_host], is_open)
        app = application(model, Path(arguments.model).name, hosts)
        if is_open:
            warn(
                f"anyone who can reach this machine at {address} can use the model and see its runs' inputs; "
                "there is no password and no encryption"
            )
        name = socket.gethostname() if ipaddress.ip_address(address).is_unspecified else address
        url = f"http://{f'[{name}]' if ':' in name else name}:{port}"
        text = f'Open {url} in a browser, or call the UM-Bridge model "forward" there. Ctrl-C ends it.'
        show(arguments, text, {"url": url, "model": "forward"})
        sys.stdout.flush()
        settings = uvicorn.Config(
            app,
            log_level="error",
            ws="none",
            lifespan="off",
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        uvicorn.Server(settings).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"cannot listen at {host}, port {port}: {cause}; choose another --port or --host"
        ) from None
    # Connections inherit this. Without it, each answer waits some 40 ms for the client's acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
