"""Pausing and resuming: what module clients ask, and the threads of the inputs obey."""

import threading
from collections.abc import Callable
from typing import Literal, Protocol

Request = Literal["abort", "end"]
Change = Literal["start", "stop", "listen", "terminate"]


class ActiveInput(Protocol):
    """An input that is being recognised. It looks at `request` between chunks."""

    in_speech: bool
    request: Request | None

    def tell_sender(self, command: Literal["pause", "resume", "terminate"]) -> None: ...


class Control:
    """Whether recognition runs. `announce` is called under `lock`, so that messages keep order."""

    def __init__(self, announce: Callable[[Change], None]) -> None:
        self.lock = threading.Condition()
        self.active = self.closed = False
        self.on_change = "PAUSE"
        self.listeners: list[ActiveInput] = []
        self._announce, self._pausing = announce, False

    def resume(self) -> None:
        with self.lock:
            self._pausing = False
            if not self.active:
                self.active = True
                self._announce("start")
                self._announce("listen")
                self._tell_senders("resume")
                self.lock.notify_all()

    def pause(self) -> None:
        """Stop, once whatever is being said has been recognised."""
        with self.lock:
            self._pausing = self.active
            if self.active:
                self._tell_senders("pause")
                self._stop_if_quiet()

    def terminate(self) -> None:
        """Stop now, and drop what is being said."""
        with self.lock:
            if self.active:
                self._interrupt("abort")
                self._tell_senders("terminate")
                self._stop_if_quiet(now=True)

    def grammar_changed(self) -> None:
        """Drop what is being said, end it here or let it be, as INPUTONCHANGE has chosen."""
        with self.lock:
            if self.on_change != "WAIT" and self._interrupt(
                "abort" if self.on_change == "TERMINATE" else "end"
            ):
                self._announce("listen")

    def utterance_ended(self) -> None:
        with self.lock:
            if self._pausing:
                self._stop_if_quiet()
            elif self.active:
                self._announce("listen")

    def hears(self, listener: ActiveInput, *, wait: bool) -> bool:
        """Say whether its input counts now: no new utterance starts while a pause is pending."""
        with self.lock:
            if wait:
                return self.wait_until_active()
            return self.active and (listener.in_speech or not self._pausing)

    def leave(self, listener: ActiveInput) -> None:
        """Forget an input, which may have broken off in mid-utterance."""
        with self.lock:
            self.listeners.remove(listener)
            listener.request = None
            if listener.in_speech:
                listener.in_speech = False
                self._announce("terminate")
                self.utterance_ended()

    def wait_until_closed(self) -> None:
        with self.lock:
            self.lock.wait_for(lambda: self.closed)

    def wait_until_active(self) -> bool:
        """Return False if the program is closed first."""
        with self.lock:
            self.lock.wait_for(lambda: self.active or self.closed)
            return not self.closed

    def close(self) -> None:
        with self.lock:
            self.closed = True
            self.lock.notify_all()

    def _interrupt(self, request: Request) -> bool:
        """Return whether an utterance was dropped."""
        speaking = [listener for listener in self.listeners if listener.in_speech]
        for listener in speaking:
            listener.request = request
            if request == "abort":
                listener.in_speech = False
                self._announce("terminate")
        return bool(speaking) and request == "abort"

    def _stop_if_quiet(self, *, now: bool = False) -> None:
        if now or not any(listener.in_speech for listener in self.listeners):
            self.active = self._pausing = False
            self._announce("stop")

    def _tell_senders(self, command: Literal["pause", "resume", "terminate"]) -> None:
        for listener in self.listeners:
            listener.tell_sender(command)
