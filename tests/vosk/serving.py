import asyncio
import threading
from contextlib import contextmanager

from kaldipy.live.options import ServerLimits
from kaldipy.vosk.options import SessionOptions
from kaldipy.vosk.origins import OriginPolicy
from kaldipy.vosk.server import VoskServer


@contextmanager
def serving(model, allowed=(), **limits):
    """Run a server on a thread, and give its port on loopback."""
    server = VoskServer(model, SessionOptions(), ServerLimits(**limits), OriginPolicy(allowed))
    loop, listening = asyncio.new_event_loop(), server.listening("127.0.0.1", 0)
    port = loop.run_until_complete(listening.__aenter__())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(listening.__aexit__(None, None, None), loop).result(30)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
