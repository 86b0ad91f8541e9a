"""Whom the server answers, and how much it reads."""

from __future__ import annotations

import ipaddress
import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass

from starlette.requests import ClientDisconnect, Request

from dynagp.cli.serving._requests import Refusal

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)


@dataclass(frozen=True)
class Hosts:
    """The names under which the server is at home.

    A page from elsewhere can make a browser call this machine, but only under that page's own name.
    """

    names: frozenset[str]
    is_open: bool  # whether it listens beyond the loopback address

    @staticmethod
    def of(given: Iterable[str], is_open: bool) -> Hosts:
        own = [socket.gethostname()] * is_open
        return Hosts(frozenset(name.lower() for name in ("localhost", *own, *given)), is_open)

    def check(self, request: Request) -> None:
        hosts = request.headers.getlist("host")
        if len(hosts) != 1 or not self._knows(host := hosts[0].lower()):
            raise Refusal("the Host is not this server's; start it with --allow-host NAME", "Forbidden", 403)
        # A proxy may have ended TLS in front of it.
        if any(
            each.lower() not in (f"http://{host}", f"https://{host}")
            for each in request.headers.getlist("origin")
        ):
            raise Refusal("requests from the pages of other servers are refused", "Forbidden", 403)

    def _knows(self, host: str) -> bool:
        if (parts := _HOST.fullmatch(host)) is None:
            return False
        try:
            return ipaddress.ip_address(parts[1] or parts[2]).is_loopback or self.is_open
        except ValueError:
            return parts[2] in self.names


async def body_of(request: Request, most: int) -> bytes:
    too_large = Refusal(f"the body may have at most {most} bytes", status=413)
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most:
                raise too_large
    except ClientDisconnect:
        raise Refusal("the body ended early") from None
    return bytes(body)
