"""Which web pages may use the server.

A browser lets any site open a WebSocket to the user's own machine, and names that site in Origin.
A site can also point its own name at loopback, which only Host reveals.
"""

from collections.abc import Iterable
from ipaddress import ip_address
from urllib.parse import urlsplit

from kaldipy.options import require

ANY = "*"
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


class OriginPolicy:
    """Lets in programs, the server's own page and the pages of the `allowed` origins.

    `own_name` is the host that the server was told to listen on.
    """

    def __init__(self, allowed: Iterable[str] = (), own_name: str = "") -> None:
        self._allowed = set(map(_normalized, allowed))
        for origin in self._allowed - {ANY, "null"}:
            scheme, _, host = origin.partition("://")
            require(
                bool(scheme and _name(host)) and not {"/", ANY} & set(host),
                f"{origin!r} is no origin; write one such as https://example.org:8443",
            )
        hosts = (origin.partition("://")[2] for origin in self._allowed)
        self._names = {"localhost", own_name.lower(), *map(_name, hosts)} - {""}

    def refusal(self, host: str, origin: str | None, *, on_loopback: bool) -> str | None:
        """Return why a request with these headers is refused, or None if it is not."""
        if ANY in self._allowed:
            return None
        if on_loopback and not (_name(host) in self._names or _is_address(_name(host))):
            return f"the host {host[:100]!r} is not this server; name its origin in --allow-origins"
        own = (_normalized(f"{scheme}://{host}") for scheme in _DEFAULT_PORTS)
        if origin is not None and _normalized(origin) not in {*own, *self._allowed}:
            return f"pages of {origin[:100]!r} may not connect; name it in --allow-origins"
        return None


def _normalized(origin: str) -> str:
    origin = origin.strip().lower().removesuffix("/")
    return origin.removesuffix(_DEFAULT_PORTS.get(origin.partition(":")[0], ""))


def _name(host: str) -> str:
    """Return a Host header without its port; nothing if it is malformed."""
    try:
        return "" if "@" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
