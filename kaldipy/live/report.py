"""Print the events of any number of streams, as text or as JSON lines."""

import json
import logging
import shutil
import sys
import threading
from dataclasses import fields
from typing import Any

from kaldipy.live.events import Event, Final, Partial, Rejected, SpeechEnd, SpeechStart

_log = logging.getLogger(__name__)

_NAMES = {
    SpeechStart: "start",
    Partial: "partial",
    SpeechEnd: "end",
    Final: "final",
    Rejected: "rejected",
}
_CLEAR_LINE = "\r\x1b[K"


def describe(event: Event) -> dict[str, Any]:
    """Return an event as plain data for JSON; ``"event"`` names its kind."""
    values = {each.name: getattr(event, each.name) for each in fields(event) if each.repr}
    if isinstance(event, Final):
        values |= {"text": event.text, "words": [word._asdict() for word in event.words]}
    elif isinstance(event, SpeechEnd) and event.sound:
        values["sound"] = event.sound._asdict()
    return {"event": _NAMES[type(event)], **values}


class Printer:
    """Writes whole lines to standard output. On a terminal, text shows the words as they come."""

    def __init__(self, *, as_json: bool, with_source: bool) -> None:
        self._as_json, self._with_source = as_json, with_source
        self._on_terminal = sys.stdout.isatty() and not as_json
        self._lock = threading.Lock()

    def show(self, source: str, event: Event) -> None:
        label = f"{source} " if self._with_source else ""
        if self._as_json:
            self._write(
                json.dumps({"source": source, **describe(event)}, ensure_ascii=False) + "\n"
            )
        elif isinstance(event, Final) and event.words:
            self._write(f"{label}{event.start:.2f} {event.end:.2f} {event.text}\n")
        elif isinstance(event, Partial) and self._on_terminal:
            self._write(f"{label}{event.text}"[1 - shutil.get_terminal_size().columns :])
        elif isinstance(event, SpeechEnd):
            self._write("")
        elif isinstance(event, Rejected):
            _log.info(
                "%s%.2f to %.2f s is rejected: %s", label, event.start, event.end, event.detail
            )

    def _write(self, text: str) -> None:
        with self._lock:
            print(_CLEAR_LINE * self._on_terminal + text, end="", flush=True)
