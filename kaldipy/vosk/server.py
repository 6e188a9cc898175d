"""The WebSocket server of ``kaldipy serve``, and the one page that it serves."""

import asyncio
import logging
import os
import signal
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from importlib.resources import files
from ipaddress import IPv6Address, ip_address

import numpy as np
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode
from websockets.http11 import Request, Response
from websockets.protocol import State

from kaldipy.errors import KaldipyError, LimitError
from kaldipy.live.net import LOOPBACK, exposure
from kaldipy.live.options import ServerLimits
from kaldipy.options import require
from kaldipy.parallel.executor import count_cores
from kaldipy.vosk.model import Model
from kaldipy.vosk.options import SessionOptions
from kaldipy.vosk.origins import OriginPolicy
from kaldipy.vosk.recognizer import KaldiRecognizer
from kaldipy.vosk.session import ClientSession

_log = logging.getLogger(__name__)
# The library logs each bad handshake with a traceback; clients are told, and so is `_log`.
_library_log = logging.Logger("websockets", logging.CRITICAL)

_ASSETS = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/capture.js": ("capture.js", "text/javascript"),
}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_LONGEST_REASON = 123  # bytes in a closing frame
_QUEUED_MESSAGES = 2
_LINGER = 2.0  # seconds that a client has to answer a closing frame


class VoskServer:
    """Recognises each client's audio apart, on as many threads as there are cores."""

    def __init__(
        self, model: Model, options: SessionOptions, limits: ServerLimits, origins: OriginPolicy
    ) -> None:
        self._model, self._options, self._limits, self._origins = model, options, limits, origins
        self._threads = ThreadPoolExecutor(count_cores(), "recognizer")
        self._num_clients = 0
        self._precompile()

    def run(self, host: str, port: int) -> None:
        """Serve until Ctrl-C or SIGTERM, and then hang up on every client."""

        async def until_stopped() -> None:
            stopped = asyncio.Event()
            with suppress(RuntimeError):  # on Windows, or on another thread than the first
                asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
            async with self.listening(host, port):
                await stopped.wait()

        asyncio.run(until_stopped())

    @asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[int]:
        """Serve while the context lasts. It gives the port, which is a free one if that is 0."""
        require(0 <= port < 1 << 16, f"the port is {port}; give 0 to 65535")
        try:
            server = await serve(
                self._serve,
                host or LOOPBACK,
                port,
                process_request=self._screen,
                compression=None,
                server_header=None,
                ping_interval=None,  # a client that sends ahead would answer late
                close_timeout=_LINGER,
                max_size=self._limits.max_message,
                max_queue=_QUEUED_MESSAGES,
                logger=_library_log,
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None) or 0
            reason = os.strerror(number) if number > 0 else error
            raise KaldipyError(
                f"cannot listen on {host}:{port}: {reason}; give another --host or --port"
            ) from None
        try:
            for address, port, *_ in (each.getsockname() for each in server.sockets):
                place = f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
                _log.info("listening on ws://%s; for the microphone, open http://%s", place, place)
                if warning := exposure(address):
                    _log.warning("the server %s", warning)
            yield port
        finally:
            server.close()
            with suppress(TimeoutError):  # browsers open spare sockets, and say nothing on them
                await asyncio.wait_for(server.wait_closed(), _LINGER)

    def _precompile(self) -> None:
        """Load or compile the kernels now, so that the first speaker need not wait."""
        recognizer = KaldiRecognizer(self._model, 16_000)
        recognizer.AcceptWaveform(np.random.default_rng(0).normal(0, 100, 16_000).astype("<i2"))
        recognizer.FinalResult()

    def _screen(self, connection: ServerConnection, request: Request) -> Response | None:
        """Refuse other sites, and answer for the page. None lets a WebSocket open."""
        host, origin = (",".join(request.headers.get_all(name)) for name in ("Host", "Origin"))
        on_loopback = _is_loopback(connection.local_address[0])
        if refusal := self._origins.refusal(host, origin or None, on_loopback=on_loopback):
            _log.warning("refusing %s: %s", _peer(connection), refusal)
            return connection.respond(HTTPStatus.FORBIDDEN, f"{refusal}\n")
        if "Upgrade" in request.headers and "Sec-WebSocket-Key" in request.headers:
            return None
        if (asset := _ASSETS.get(request.path.partition("?")[0])) is None:
            return connection.respond(HTTPStatus.NOT_FOUND, "The only page is /\n")
        name, kind = asset
        text = (files("kaldipy.vosk") / "assets" / name).read_text(encoding="utf-8")
        response = connection.respond(HTTPStatus.OK, text)
        del response.headers["Content-Type"]
        response.headers.update({"Content-Type": f"{kind}; charset=utf-8", **_PAGE_HEADERS})
        return response

    async def _serve(self, connection: ServerConnection) -> None:
        if self._num_clients >= self._limits.max_connections:
            await _drop(
                connection, CloseCode.TRY_AGAIN_LATER, "the server is full; try again later"
            )
            return
        self._num_clients += 1
        try:
            await self._converse(connection)
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG:
                _log.warning("dropping %s: %s", _peer(connection), closed.sent.reason)
        except KaldipyError as error:
            await _drop(connection, CloseCode.POLICY_VIOLATION, str(error))
        except Exception:
            _log.exception("failed on %s", _peer(connection))
            await connection.close(CloseCode.INTERNAL_ERROR)
        finally:
            self._num_clients -= 1

    async def _converse(self, connection: ServerConnection) -> None:
        session, patience = (
            ClientSession(self._model, self._options),
            self._limits.idle_timeout or None,
        )
        try:
            while not session.ended:
                message = await asyncio.wait_for(connection.recv(), patience)
                if reply := await self._work(session.steps(message), connection):
                    await asyncio.wait_for(connection.send(reply), patience)
        except TimeoutError:
            raise LimitError(f"no message came or was read in {patience:g} s") from None

    async def _work(self, steps: Iterator[str | None], connection: ServerConnection) -> str | None:
        """Take turns with other clients, and stop if the connection closes."""
        loop, reply = asyncio.get_running_loop(), None
        while reply is None and connection.state is State.OPEN:
            reply = await loop.run_in_executor(self._threads, next, steps, "")
        return reply


async def _drop(connection: ServerConnection, code: CloseCode, reason: str) -> None:
    _log.warning("dropping %s: %s", _peer(connection), reason)
    brief = reason.encode(errors="replace")[:_LONGEST_REASON].decode(errors="ignore")
    with suppress(TimeoutError):  # it may have stopped reading
        await asyncio.wait_for(connection.close(code, brief), _LINGER)
    connection.transport.abort()


def _peer(connection: ServerConnection) -> str:
    return ":".join(map(str, (connection.remote_address or ["a client"])[:2]))


def _is_loopback(text: str) -> bool:
    address = ip_address(text)
    return ((isinstance(address, IPv6Address) and address.ipv4_mapped) or address).is_loopback
