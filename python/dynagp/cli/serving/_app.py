"""The server's routes. It reads no path from a request, and so serves no file."""

from __future__ import annotations

import base64
import hashlib
import math
from collections.abc import Awaitable, Callable
from functools import partial
from importlib.resources import files
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from dynagp.cli._output import log
from dynagp.cli.serving._bridge import INFO, Bridge
from dynagp.cli.serving._explorer import Explorer
from dynagp.cli.serving._guard import Hosts, body_of
from dynagp.cli.serving._requests import Body, Refusal, as_json, parsed
from dynagp.models._base import Model

# The bytes that a body may have, and the further ones for each output, since a gradient weighs them all.
_BODY, _BODY_PER_OUTPUT = 1 << 20, 32
_SCRIPTS = ("shared.js", "curve.js", "map.js", "measurement.js", "page.js")
_METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]


def application(model: Model[Any], title: str, hosts: Hosts) -> Starlette:
    bridge, explorer, (page, policy) = Bridge(model), Explorer(model, title), _page()
    description, most = (
        as_json(explorer.description()).body,
        _BODY + _BODY_PER_OUTPUT * math.prod(model.output_shape_),
    )
    to_get: dict[str, Callable[[], Response]] = {
        "": lambda: HTMLResponse(page, headers={"Content-Security-Policy": policy}),
        "Info": lambda: as_json(INFO),
        "page/description": lambda: Response(description, media_type="application/json"),
    }
    to_post: dict[str, Callable[[Body], Any]] = {
        route: partial(bridge.answer, route) for route in bridge.routes
    }
    to_post |= {
        f"page/{each.__name__}": each for each in (explorer.prediction, explorer.extent, explorer.table)
    }

    async def answer(request: Request) -> Response:
        hosts.check(request)
        path, is_post = request.path_params["path"], request.method == "POST"
        if is_post and path in to_post:
            return await run_in_threadpool(_answered, to_post[path], await body_of(request, most))
        if request.method in ("GET", "HEAD") and path in to_get:
            return to_get[path]()
        if path in to_get or path in to_post:
            raise Refusal(f"this address takes {'GET' if path in to_get else 'POST'}", status=405)
        raise Refusal("there is nothing at this address", "NotFound", 404)

    return Starlette(routes=[Route("/{path:path}", _surviving(answer), methods=_METHODS)])


def _answered(work: Callable[[Body], Any], raw: bytes) -> Response:
    found = work(parsed(raw))
    return Response(found, media_type="text/csv") if isinstance(found, str) else as_json(found)


def _surviving(answer: Callable[[Request], Awaitable[Response]]) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        try:
            response = await answer(request)
        except Refusal as refusal:
            response = refusal.answer
        except ValueError as error:
            response = Refusal(str(error)).answer
        except Exception as error:
            log.warning("a request failed with %s", type(error).__name__)
            response = Refusal(f"the model failed with {type(error).__name__}", "InternalError", 500).answer
        response.headers.update({"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"})
        return response

    return endpoint


def _page() -> tuple[str, str]:
    """The page with its style and scripts, and a policy that lets a browser run those alone."""

    def text(name: str) -> str:
        return files("dynagp.cli.serving").joinpath("page", name).read_text(encoding="utf-8")

    style, script = text("page.css"), '"use strict";\n' + "\n".join(map(text, _SCRIPTS))
    of_style, of_script = (
        base64.b64encode(hashlib.sha256(t.encode()).digest()).decode() for t in (style, script)
    )
    policy = (
        f"default-src 'none'; style-src 'sha256-{of_style}'; script-src 'sha256-{of_script}'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    page = text("page.html").replace("<style></style>", f"<style>{style}</style>")
    return page.replace("<script></script>", f"<script>{script}</script>"), policy
