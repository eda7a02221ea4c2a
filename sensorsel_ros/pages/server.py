"""Serves the live page. It only reads, and only its own page may ask it."""

import socket
from base64 import b64encode
from contextlib import suppress
from hashlib import sha256
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from ipaddress import ip_address
from socketserver import ThreadingTCPServer
from threading import Thread
from typing import Any
from urllib.parse import urlsplit

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.pages.live import PAGE, SCRIPT, LiveView
from sensorsel_ros.pages.site import as_json

USUAL_HOST, USUAL_PORT = "127.0.0.1", 8650
_HASH = b64encode(sha256(SCRIPT.encode()).digest()).decode()
_POLICY = (
    f"default-src 'none'; script-src 'sha256-{_HASH}'; "
    "style-src 'unsafe-inline'; img-src data:; connect-src 'self'; frame-ancestors 'none'"
)


class PageServer(ThreadingTCPServer):
    """Each request has a thread of its own, so a slow browser holds up nobody."""

    daemon_threads = allow_reuse_address = True
    block_on_close = False

    def __init__(self, view: LiveView, host: str, port: int | None) -> None:
        """Without a `port` it takes the usual one, or any if that is taken."""
        self.view, self.address_family = view, socket.AF_INET6 if ":" in host else socket.AF_INET
        self.names = {"localhost", host.lower()}
        for attempt in [USUAL_PORT, 0] if port is None else [port]:
            try:
                super().__init__((host, attempt), _Handler)
                break
            except OSError as error:
                problem = error.strerror
        else:
            raise InputError(f"cannot serve on {host}, port {attempt} ({problem}); choose another")
        address, port = self.socket.getsockname()[:2]
        if not ip_address(address).is_loopback:
            self.names |= {socket.gethostname().lower(), f"{socket.gethostname().lower()}.local"}
        shown = socket.gethostname() if ip_address(address).is_unspecified else host
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/"
        Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10  # seconds; then the thread of a browser that has stalled is given up

    def handle(self) -> None:
        with suppress(OSError):  # The browser has gone.
            super().handle()

    def do_GET(self) -> None:
        path, view = self.path.partition("?")[0], self.server.view
        if not self._is_own(path):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the page at the address that was printed")
        elif path == "/":
            self._send("text/html", PAGE)
        elif path in ("/site", "/state"):
            self._send(
                "application/json", as_json(view.site() if path == "/site" else view.state())
            )
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _is_own(self, path: str) -> bool:
        """Tell whether a request comes from this page, or from no page at all.

        Another site can point its own name at this machine, so names other than ours are refused.
        """
        host, headers = self.headers.get("Host", ""), self.headers
        try:
            if (name := urlsplit(f"//{host}").hostname or "") not in self.server.names:
                ip_address(name)
        except ValueError:
            return False
        is_link = path == "/" and headers.get("Sec-Fetch-Dest") == "document"
        is_near = headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        return (is_near or is_link) and headers.get("Origin", f"http://{host}") == f"http://{host}"

    def _send(self, kind: str, text: str) -> None:
        body = text.encode()
        self.send_response(HTTPStatus.OK)
        for name, value in {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "Content-Security-Policy": _POLICY,
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """A page asks several times a second, which is no news."""
