"""The servers' side of each protocol, fed from a file in place of a socket."""

import io
from contextlib import contextmanager
from pathlib import Path

from kaldipy.julius._module import Client
from kaldipy.julius._program import Program
from kaldipy.julius._settings import parse_settings
from kaldipy.live import protocols
from kaldipy.live.net import Connection
from kaldipy.live.options import ServerLimits
from kaldipy.live.sources import Source

_SEARCH = ["-C", "htk/am.jconf", "-gram", "htk/pair"]


class _Recorded(io.BytesIO):
    """A client that sends a file's bytes, and takes whatever it is sent."""

    recv = io.BytesIO.read

    def send(self, data):
        return len(data)

    def settimeout(self, _):
        pass

    shutdown = settimeout


@contextmanager
def _connection(name):
    connection = Connection(_Recorded(Path(name).read_bytes()), name, ServerLimits())
    try:
        yield connection
    finally:
        connection._dispose()


def _recognize(argv, source):
    program = Program(parse_settings(argv))  # it listens only inside a `with`
    program._setup.control.resume()
    program._recognize(source)


def adinnet():
    with _connection("wire/adinnet") as connection:
        source = Source("client", "audio", protocols._samples(connection), connection)
        _recognize(["-h", "packed", "-input", "adinnet"], source)


def vecnet():
    with _connection("wire/vecnet") as connection:
        if source := protocols._open_vectors(connection, 0.01):
            _recognize([*_SEARCH, "-input", "vecnet"], source)


def module():
    setup = Program(parse_settings([*_SEARCH, "-input", "vecnet", "-module"]))._setup
    with _connection("wire/module") as connection:
        Client(connection, setup.output.clients, setup.control, setup.processes).serve()
