"""Serves the live page on loopback."""

import json
import math
import os
import secrets
import sys
import threading
import time
import webbrowser
from collections import deque
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any

from .._support.files import parse_json
from ..errors import TweezerError

_FRAMES_KEPT, _EVENTS_SHOWN, _LARGEST_COMMAND = 600, 8, 16 << 10
_HOLD_S = 0.2  # a request for which there is no new frame
_GONE_AFTER_S = 4.0  # without a request, a browser is taken to have left
_FILES = {"/": ("page.html", "text/html")} | {f"/{name}": (name, "text/javascript") for name in ("page.js", "plots.js")}
_POLICY = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:"


class Page:
    """The page of a local run has a `report` in its status: "awaited", and in the end "ready" or "none"."""

    def __init__(self, submit: Callable[[Mapping[str, Any]], dict[str, Any]], port: int = 0) -> None:
        self.submit, self.token = submit, secrets.token_hex(16)
        self._status: dict[str, Any] = {"rig": "", "state": "waiting", "events": [], "token": self.token}
        self._frames: deque[object] = deque(maxlen=_FRAMES_KEPT)
        self._count, self._news = 0, threading.Condition()
        self._frame_at, self._asked_at = time.monotonic(), -math.inf
        self.report: bytes | None = None
        self.has_told_all = threading.Event()
        try:
            self._server = _Server(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise TweezerError(f"cannot serve the page on port {port}: {error.strerror}. Choose another.") from None
        self._server.page = self

    def open(self, say: Callable[[str], None]) -> None:
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{self._server.server_port}/"
        say(f"The live page is at {url}")
        if os.isatty(2) and (sys.platform != "linux" or os.environ.get("DISPLAY")):
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

    def show(self, status: Mapping[str, Any], frame: object = None) -> None:
        with self._news:
            self._status |= status
            if isinstance(frame, dict):
                if "step" in frame:  # A frame of the learning is large, and brings its own past.
                    self._frames.clear()
                self._frames.append(frame)
                self._count, self._frame_at = self._count + 1, time.monotonic()
                self._news.notify_all()

    def list_events(self, events: list[dict[str, Any]]) -> None:
        self.show({"events": events[-_EVENTS_SHOWN:]})

    def since(self, count: int) -> dict[str, Any]:
        """It waits a little for news, so that the page needs no timer, which a browser slows in a hidden tab."""
        with self._news:
            self._asked_at = time.monotonic()
            self._news.wait_for(lambda: count != self._count, _HOLD_S)
            new = self._count - count if count <= self._count else self._count
            frames, age_s = list(self._frames)[-new:] if new else [], time.monotonic() - self._frame_at
            return self._status | {"count": self._count, "frames": frames, "age_s": age_s}

    def hand_over(self, report: bytes | None) -> None:
        """This server is about to go, so a watching browser first takes the ending, and a copy of any report."""
        self.report = report
        self.show({"report": "ready" if report else "none"})
        while time.monotonic() < self._asked_at + _GONE_AFTER_S:
            if self.has_told_all.wait(_HOLD_S):
                time.sleep(2 * _HOLD_S)  # for any further tabs
                return


class _Server(ThreadingHTTPServer):
    page: Page

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that went away is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        (path, _, after), page = self.path.partition("?after="), self.server.page
        if not self._is_our_own():
            self._answer(403, {"ok": False, "reason": "only the page itself may ask"})
        elif path == "/frames" and after.isdecimal():
            self._answer(200, news := page.since(int(after)))
            if news.get("report") == "none":
                page.has_told_all.set()
        elif path == "/report" and page.report:
            self._answer(200, page.report, "text/html")
            page.has_told_all.set()
        elif path in _FILES:
            self._answer(200, (files(__package__) / _FILES[path][0]).read_bytes(), _FILES[path][1])
        else:
            self._answer(404, {"ok": False, "reason": "no such page"})

    def do_POST(self) -> None:
        length, page = self.headers.get("Content-Length", ""), self.server.page
        # Another site can neither read the token nor send this header.
        if not self._is_our_own() or self.headers.get("X-Token") != page.token or self.path != "/command":
            return self._answer(403, {"ok": False, "reason": "only the page itself may send commands"})
        try:
            values = parse_json(self.rfile.read(min(int(length), _LARGEST_COMMAND)) if length.isdecimal() else b"")
        except ValueError:
            values = None
        if isinstance(values, dict):
            return self._answer(200, page.submit(values))
        return self._answer(400, {"ok": False, "reason": "a command is one JSON object"})

    def _is_our_own(self) -> bool:
        """By name, so that a site which points its own name at loopback is still a stranger."""
        host = self.headers.get("Host", "")
        return host.partition(":")[0] in ("127.0.0.1", "localhost") and self.headers.get("Origin") in (
            None,
            f"http://{host}",
        )

    def _answer(self, status: int, content: object, kind: str = "application/json") -> None:
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", f"{_POLICY}; frame-ancestors 'none'")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
