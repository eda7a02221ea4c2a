"""The live page's HTTP server. It is read-only, and refuses requests from other sites' pages."""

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

DEFAULT_HOST = "127.0.0.1"
_DEFAULT_PORT = 8650
_SHUTDOWN_POLL_SECONDS = 0.1  # the longest that `close` waits for the serving thread
_SCRIPT_HASH = b64encode(sha256(SCRIPT.encode()).digest()).decode()
_CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; script-src 'sha256-{_SCRIPT_HASH}'; "
    "style-src 'unsafe-inline'; img-src data:; connect-src 'self'; frame-ancestors 'none'"
)


class PageServer(ThreadingTCPServer):
    """Each request has a thread of its own, so a slow browser holds up nobody."""

    daemon_threads = True
    allow_reuse_address = True
    block_on_close = False

    def __init__(self, view: LiveView, host: str, port: int | None) -> None:
        """Start serving. Without a `port` it takes the default one, or any if that is in use."""
        self.view = view
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.allowed_host_names = {"localhost", host.lower()}
        ports_to_try = [_DEFAULT_PORT, 0] if port is None else [port]  # 0 is any free port.
        for tried_port in ports_to_try:
            try:
                super().__init__((host, tried_port), _Handler)
                break
            except OSError as error:
                problem = error.strerror
        else:
            raise InputError(
                f"cannot serve on {host}, port {tried_port} ({problem}); choose another"
            )

        address, bound_port = self.socket.getsockname()[:2]
        if not ip_address(address).is_loopback:
            machine = socket.gethostname().lower()
            self.allowed_host_names |= {machine, f"{machine}.local"}
        url_host = socket.gethostname() if ip_address(address).is_unspecified else host
        if ":" in url_host:  # IPv6
            url_host = f"[{url_host}]"
        self.url = f"http://{url_host}:{bound_port}/"
        Thread(target=self.serve_forever, args=[_SHUTDOWN_POLL_SECONDS], daemon=True).start()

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
        path = self.path.partition("?")[0]
        if not self._is_allowed(path):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the page at the address that was printed")
        elif path == "/":
            self._send("text/html", PAGE)
        elif path == "/site":
            self._send("application/json", as_json(self.server.view.site()))
        elif path == "/state":
            self._send("application/json", as_json(self.server.view.state()))
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _is_allowed(self, path: str) -> bool:
        """Tell whether a request comes from this page, from no page, or by a link to this page.

        Another site can point its own name at this machine (DNS rebinding), so the Host header
        must be an IP address or one of this server's names.
        """
        host = self.headers.get("Host", "")
        try:
            host_name = urlsplit(f"//{host}").hostname or ""
            if host_name not in self.server.allowed_host_names:
                ip_address(host_name)  # It raises ValueError for a name.
        except ValueError:
            return False
        is_navigation = path == "/" and self.headers.get("Sec-Fetch-Dest") == "document"
        is_same_origin = self.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        has_foreign_origin = self.headers.get("Origin", f"http://{host}") != f"http://{host}"
        return (is_same_origin or is_navigation) and not has_foreign_origin

    def _send(self, content_type: str, text: str) -> None:
        body = text.encode()
        headers = {
            "Content-Type": f"{content_type}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "Content-Security-Policy": _CONTENT_SECURITY_POLICY,
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
        }
        self.send_response(HTTPStatus.OK)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Log no requests, as a page makes several a second."""
