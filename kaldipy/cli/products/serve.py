"""The WebSocket server."""

from kaldipy.cli._framework import command
from kaldipy.live.options import ServerLimits
from kaldipy.model.decode_options import NetworkFlags
from kaldipy.options import option
from kaldipy.vosk.options import SessionOptions


@command
def serve(
    *,
    model: str = option("", "A model folder, or Vosk's zip. By default the built-in one."),
    host: str = option("127.0.0.1", "Where it listens; 0.0.0.0 opens it to the network."),
    port: int = option(2700, "Its port; 0 picks a free one."),
    allow_origins: str = option(
        "", "Other sites whose pages may use it, such as https://example.org, joined by commas."
    ),
    options: SessionOptions,
    limits: ServerLimits,
    network: NetworkFlags,
) -> None:
    """Serve Vosk's WebSocket protocol, and a page for the microphone.

    Open the address that it prints in a browser, to see your speech as words, or point a client of
    vosk-server at it. Ctrl-C stops it.

        kaldipy serve
        kaldipy serve --model vosk-model-small-en-us-0.15
    """
    from kaldipy import vosk
    from kaldipy.model.base import Model
    from kaldipy.vosk.origins import OriginPolicy
    from kaldipy.vosk.server import VoskServer

    origins = OriginPolicy(filter(str.strip, allow_origins.split(",")), host)
    opened = vosk.Model(Model.open(model, **vars(network)))
    VoskServer(opened, options, limits, origins).run(host, port)
