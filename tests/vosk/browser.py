"""Just enough of the DevTools protocol to use one page in a headless Chromium."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count

import pytest

_FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(f"--disable-{part}" for part in ("gpu", "quic", "sync", "component-update")),
    "--disable-background-networking",
    "--use-fake-device-for-media-stream",
]
_UNTIL = """new Promise((done) => {
  const look = () => (%s ? done() : setTimeout(look, 50));
  look();
})"""


class Browser:
    def __init__(self, process):
        self._process, self._numbers, self._session = process, count(1), {}
        self.events = []

    def open(self, url):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log"):
            self.call(f"{domain}.enable")
        self.call("Page.navigate", url=url)
        self.evaluate("1")
        self.until("document.readyState === 'complete'")

    def call(self, method, **params):
        request = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (reply := self._read()).get("id") != request["id"]:
            self.events.append(reply)
        assert "error" not in reply and "exceptionDetails" not in reply["result"], reply
        return reply["result"]

    def evaluate(self, script):
        how = {"awaitPromise": True, "returnByValue": True, "userGesture": True}
        return self.call("Runtime.evaluate", expression=script, **how)["result"].get("value")

    def until(self, condition):
        self.evaluate(_UNTIL % f"({condition})")

    @property
    def errors(self):
        kinds = "Runtime.exceptionThrown", "Log.entryAdded"
        return [event["params"] for event in self.events if event.get("method") in kinds]

    def _read(self):
        data = bytearray()
        while (byte := self._process.stdout.read(1)) != b"\0":
            assert byte, "the browser ended, or ran out of time"
            data += byte
        return json.loads(data)


@contextmanager
def chromium(profile, microphone):
    """Start a browser whose microphone plays a WAV file once."""
    program = shutil.which("chromium") or pytest.skip("needs chromium on PATH")
    flags = [f"--user-data-dir={profile}", f"--use-file-for-fake-audio-capture={microphone}%noloop"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shell = ["sh", "-c", 'exec timeout 120 "$@" 3<&0 4>&1 >/dev/null 2>&1', "-", program]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*shell, *_FLAGS, *flags], **pipes) as process:  # it ends with its pipe
        yield Browser(process)
