"""A TCP server with a thread for each client, in which no client can harm another."""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Self

from kaldipy.errors import KaldipyError, LimitError
from kaldipy.live.options import ServerLimits
from kaldipy.options import require

_log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_POLL = 0.2  # seconds between looks at whether a wait should end
_LINGER = 2.0  # seconds that a closing connection has to deliver what was sent


class ConnectionLostError(KaldipyError):
    """The other side left in the middle of a message."""


class Connection:
    """One client. One thread reads; any thread may `send` or `close`."""

    def __init__(self, sock: socket.socket, peer: str, limits: ServerLimits) -> None:
        self.peer, self.limits = peer, limits
        self._socket = sock
        sock.settimeout(_POLL)
        self._received = bytearray()
        self._outbox: deque[bytes] = deque()
        self._num_unsent = 0
        self._changed = threading.Condition()
        self._deadline: float | None = None  # for the last bytes, once it is closing
        self._writer = threading.Thread(target=self._write, name=f"to {peer}", daemon=True)
        self._writer.start()

    @property
    def closed(self) -> bool:
        return self._deadline is not None

    def read(self, size: int) -> bytes:
        """Return exactly `size` bytes, or none if the client has left before the first.

        Raises:
            ConnectionLostError: it left after the first.
            LimitError: the message is too large, or too slow.
        """
        self._check_size(size)
        began = time.monotonic()
        while len(self._received) < size:
            if not self._receive(began):
                return b""
        return self._take(size)

    def read_line(self) -> bytes | None:
        """Return a line without its LF or CRLF, or None at the end. It raises as `read` does."""
        began, searched = time.monotonic(), 0
        while (end := self._received.find(b"\n", searched)) < 0:
            self._check_size(searched := len(self._received))
            if not self._receive(began):
                return None
        self._check_size(end)
        return self._take(end + 1)[:-1].removesuffix(b"\r")

    def send(self, data: bytes) -> None:
        """Queue bytes and return at once. A client that leaves too many unread is dropped."""
        with self._changed:
            if self.closed or not data:
                return
            if self._num_unsent > self.limits.max_message:
                _log.warning("%s does not read what it is sent; dropping it", self.peer)
                self._deadline = 0.0
            else:
                self._outbox.append(data)
                self._num_unsent += len(data)
            self._changed.notify()

    def close(self) -> None:
        """Deliver what is queued, if the client takes it soon, and hang up. It does not block."""
        with self._changed:
            if not self.closed:
                self._deadline = time.monotonic() + _LINGER
            self._changed.notify()

    def _dispose(self) -> None:
        self.close()
        self._writer.join()
        self._socket.close()

    def _check_size(self, size: int) -> None:
        if size > self.limits.max_message:
            raise LimitError(
                f"a message of {size} bytes passes the limit of {self.limits.max_message}"
            )

    def _take(self, size: int) -> bytes:
        data = bytes(self._received[:size])
        del self._received[:size]
        return data

    def _receive(self, began: float) -> bool:
        """Wait for more bytes; say whether any came."""
        while not self.closed:
            if 0 < self.limits.idle_timeout < time.monotonic() - began:
                raise LimitError(f"no whole message came in {self.limits.idle_timeout:g} s")
            try:
                data = self._socket.recv(1 << 16)
            except TimeoutError:
                continue
            except OSError:
                data = b""
            if not data and self._received and not self.closed:
                raise ConnectionLostError("it left in the middle of a message")
            self._received += data
            return bool(data)
        return False

    def _write(self) -> None:
        with suppress(OSError):
            while data := self._next_unsent():
                while data and (self._deadline is None or time.monotonic() < self._deadline):
                    with suppress(TimeoutError):
                        count = self._socket.send(data)
                        data = data[count:]
                        with self._changed:
                            self._num_unsent -= count
        self.close()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _next_unsent(self) -> memoryview:
        with self._changed:
            self._changed.wait_for(lambda: self._outbox or self.closed)
            data = b"".join(self._outbox)
            self._outbox.clear()
        return memoryview(data)


class Server:
    """Listens from the moment it is made, and calls `handle` in a new thread for each client.

    An error in `handle` is logged and ends that connection alone. Port 0 picks a free `port`.
    """

    def __init__(
        self,
        name: str,
        handle: Callable[[Connection], object],
        *,
        host: str = LOOPBACK,
        port: int = 0,
        limits: ServerLimits | None = None,
    ) -> None:
        self.name, self.limits, self._handle = name, limits or ServerLimits(), handle
        require(0 <= port < 1 << 16, f"the port is {port}; give 0 to 65535")
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host or LOOPBACK, port), family=family)
        except (OSError, TypeError) as error:
            raise KaldipyError(f"{name} cannot listen on {host}:{port}: {error}") from None
        self._socket.settimeout(_POLL)
        self.host: str = self._socket.getsockname()[0]
        self.port: int = self._socket.getsockname()[1]
        _log.info("%s is listening on %s:%d", name, self.host, self.port)
        if warning := exposure(self.host):
            _log.warning("%s %s", name, warning)
        self._clients: dict[Connection, threading.Thread] = {}
        self._closing = threading.Event()
        self._acceptor = threading.Thread(target=self._accept, name=name, daemon=True)
        self._acceptor.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait(self) -> None:
        """Block until another thread closes the server."""
        self._closing.wait()

    def close(self) -> None:
        """Stop listening, hang up on every client, and give their threads a moment to end."""
        self._closing.set()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._socket.close()
        clients, deadline = self._clients.copy(), time.monotonic() + 2 * _LINGER
        for connection in clients:
            connection.close()
        for thread in set(clients.values()) - {threading.current_thread()}:
            thread.join(max(0, deadline - time.monotonic()))

    def _accept(self) -> None:
        while not self._closing.is_set():
            try:
                sock, address = self._socket.accept()
            except TimeoutError:
                continue
            except OSError:  # closing, or out of file descriptors for now
                self._closing.wait(_POLL)
                continue
            peer = f"{address[0]}:{address[1]}"
            if len(self._clients) >= self.limits.max_connections:
                _log.warning("%s is full, and turns %s away", self.name, peer)
                sock.close()
                continue
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection = Connection(sock, peer, self.limits)
            thread = threading.Thread(target=self._serve, args=[connection], name=peer, daemon=True)
            self._clients[connection] = thread
            thread.start()

    def _serve(self, connection: Connection) -> None:
        try:
            self._handle(connection)
        except KaldipyError as error:
            _log.warning("%s drops %s: %s", self.name, connection.peer, error)
        except Exception:
            _log.exception("%s failed on %s", self.name, connection.peer)
        finally:
            connection._dispose()
            del self._clients[connection]


def exposure(address: str) -> str | None:
    """Return the warning that listening on a numeric address deserves, if any."""
    if ip_address(address).is_loopback:
        return None
    return f"is open to the network on {address}, with no password or encryption"
