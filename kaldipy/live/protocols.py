"""Julius's network inputs: adinnet for audio, and vecnet for features or state scores.

Each message is a little-endian int32 length and that many bytes; length 0 ends a segment. adinnet
carries 16-bit samples. vecnet starts with a header (the length of a vector, the frame shift in
milliseconds, and whether they are scores), then has one float32 vector a message, and a negative
length at its end. outprobnet is vecnet with scores.
"""

import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Literal, TypeAlias

import numpy as np

from kaldipy.arrays import Floats, Seconds
from kaldipy.errors import FormatError, KaldipyError
from kaldipy.live.net import LOOPBACK, Connection, ConnectionLostError, Server
from kaldipy.live.options import ServerLimits
from kaldipy.live.sources import Source
from kaldipy.options import require

Protocol: TypeAlias = Literal["adinnet", "vecnet", "outprobnet"]

PORTS = {"adinnet": 5530, "vecnet": 5531, "outprobnet": 5531}
_LENGTH = struct.Struct("<i")
_HEADER = struct.Struct("<ii?3x")
_COMMANDS = {"pause": b"0", "resume": b"1", "terminate": b"2"}
_PACKET = 0.05  # seconds of audio in each message that is sent
_PATIENCE = 60.0  # seconds that a sender waits for its server


def serve_sources(
    protocol: Protocol,
    handle: Callable[[Source], object],
    *,
    host: str = LOOPBACK,
    port: int | None = None,
    limits: ServerLimits | None = None,
    frame_shift: Seconds | None = None,
) -> Server:
    """Start a server that calls `handle`, in a thread of its own, with each client's input.

    The port is by default Julius's. Vectors at another `frame_shift`, if given, are refused. A
    bad message makes the source's chunks raise a `KaldipyError`.
    """

    def serve(connection: Connection) -> None:
        if protocol == "adinnet":
            handle(Source(connection.peer, "audio", _samples(connection), connection))
        elif source := _open_vectors(connection, frame_shift):
            if protocol == "outprobnet" and source.kind != "scores":
                raise FormatError("it sends features, which are for vecnet")
            handle(source)

    port = PORTS[protocol] if port is None else port
    return Server(protocol, serve, host=host, port=port, limits=limits)


def send_command(connection: Connection, command: Literal["pause", "resume", "terminate"]) -> None:
    """Tell an adinnet client, such as adintool, to stop or go on sending."""
    connection.send(_framed(_COMMANDS[command]))


class Sender:
    """A client of such a server, ours or Julius's.

    Args:
        protocol: What the server speaks.
        host: Where it is.
        port: By default Julius's.
        period: Seconds from one sample or vector to the next.
        real_time: Send no faster than the sound was made.
    """

    def __init__(
        self,
        protocol: Protocol,
        host: str = LOOPBACK,
        port: int | None = None,
        *,
        period: Seconds,
        real_time: bool = False,
    ) -> None:
        port = PORTS[protocol] if port is None else port
        require(0 < port < 1 << 16, f"the port is {port}; give 1 to 65535")
        self._protocol, self._period, self._real_time = protocol, period, real_time
        self._where, self._dim = f"{protocol} at {host}:{port}", 0
        try:
            self._socket = socket.create_connection((host, port), _PATIENCE)
        except (OSError, UnicodeError) as error:
            raise KaldipyError(f"cannot reach {self._where}: {error}; start the server") from None
        self._due = time.monotonic()

    def __enter__(self) -> "Sender":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        """End the stream, and wait until the server has taken all of it."""
        with self._socket, suppress(OSError):
            if self._dim:
                self._socket.sendall(_LENGTH.pack(-1))
            self._socket.shutdown(socket.SHUT_WR)
            while error_type is None and self._socket.recv(1 << 12):
                pass

    def send(self, chunk: Floats) -> None:
        """Send samples in the 16-bit range, or vectors (frames, dim)."""
        if self._protocol == "adinnet":
            data, size = (
                np.rint(chunk).clip(-32768, 32767).astype("<i2"),
                round(_PACKET / self._period),
            )
        else:
            data, size = np.asarray(chunk, "<f4"), 1
            self._introduce(data.shape[1])
        for first in range(0, len(data), size):
            packet = data[first : first + size]
            self._due += len(packet) * self._period
            if self._real_time:
                time.sleep(max(0.0, self._due - time.monotonic()))
            self._write(packet.tobytes())

    def end_segment(self) -> None:
        """Say that an utterance or a file ends here."""
        self._write(b"")

    def _introduce(self, dim: int) -> None:
        if not self._dim:
            self._dim, are_scores = dim, self._protocol == "outprobnet"
            self._write(_HEADER.pack(dim, round(1000 * self._period), are_scores))
        require(dim == self._dim, f"vectors of {dim} values cannot follow those of {self._dim}")

    def _write(self, body: bytes) -> None:
        try:
            self._socket.sendall(_framed(body))
        except OSError as error:
            raise ConnectionLostError(
                f"{self._where} stopped listening ({error}); see its log"
            ) from None


def _framed(body: bytes) -> bytes:
    return _LENGTH.pack(len(body)) + body


def _messages(connection: Connection, fits: Callable[[int], bool], wanted: str) -> Iterator[bytes]:
    """Yield each message's body, until the client leaves or sends a negative length."""
    while (head := connection.read(4)) and (size := _LENGTH.unpack(head)[0]) >= 0:
        if size and not fits(size):
            raise FormatError(f"a message of {size} bytes is not {wanted}; check the protocol")
        body = connection.read(size)
        if len(body) < size:
            raise ConnectionLostError("it left in the middle of a message")
        yield body


def _samples(connection: Connection) -> Iterator[Floats | None]:
    for body in _messages(connection, lambda size: size % 2 == 0, "16-bit samples"):
        yield np.frombuffer(body, "<i2").astype(np.float32) if body else None


def _open_vectors(connection: Connection, frame_shift: Seconds | None) -> Source | None:
    header = next(_messages(connection, lambda size: size == _HEADER.size, "a header"), b"")
    if not header:
        return None
    dim, shift, are_scores = _HEADER.unpack(header)
    if not 0 < 4 * dim <= connection.limits.max_message:
        raise FormatError(f"its header announces vectors of {dim} values; check the protocol")
    if frame_shift and shift != round(1000 * frame_shift):
        raise FormatError(f"its frames are {shift} ms apart, the model's {1000 * frame_shift:g} ms")
    bodies = _messages(connection, lambda size: size == 4 * dim, f"a vector of {dim} values")
    chunks = (np.frombuffer(body, "<f4")[None] if body else None for body in bodies)
    return Source(connection.peer, "scores" if are_scores else "features", chunks, connection)
