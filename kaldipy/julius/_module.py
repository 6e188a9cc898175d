"""The server of module mode: it reads its clients' commands, and carries them out."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from kaldipy.errors import KaldipyError, LimitError
from kaldipy.io.text import JAPANESE, decode_text
from kaldipy.julius import _messages as messages
from kaldipy.julius._control import Control
from kaldipy.julius._messages import notice
from kaldipy.julius._process import Process, Processes
from kaldipy.live.net import Connection
from kaldipy.options import require

MAX_GRAMMAR = 1 << 22
VERSION = "4.6"  # of the protocol

_log = logging.getLogger(__name__)

_WITH_ARGUMENT = {
    "INPUTONCHANGE", "DELGRAM", "ACTIVATEGRAM", "DEACTIVATEGRAM", "ADDWORD", "CURRENTPROCESS",
    "ADDPROCESS", "DELPROCESS", "ACTIVATEPROCESS", "DEACTIVATEPROCESS",
}  # fmt: skip
_NOT_A_GRAMMAR = notice("GRAMMAR", status="ERROR", reason="NOT A GRAMMAR-BASED LM")


class Clients:
    """The connected clients. All get the results, and recognition runs while there is one."""

    def __init__(self, encoding: str) -> None:
        self.encoding = encoding
        self.connections: list[Connection] = []
        self.last_broadcast = 0.0
        self.changing = threading.Lock()  # one change of grammars or processes at a time

    def send(self, text: str, to: Connection | None = None) -> None:
        data = text.encode(self.encoding, "xmlcharrefreplace")
        if not to:
            self.last_broadcast = time.monotonic()
        for connection in [to] if to else list(self.connections):
            connection.send(data)


class Client:
    """One client's commands. Each is read whole before any of it is carried out."""

    def __init__(
        self, connection: Connection, clients: Clients, control: Control, processes: Processes
    ) -> None:
        self._connection, self._clients = connection, clients
        self._control, self._processes = control, processes
        self._chosen: Process | None = None

    def serve(self) -> None:
        """Answer until the client leaves or says DIE."""
        clients, control = self._clients, self._control
        with control.lock:
            clients.connections.append(self._connection)
            if len(clients.connections) == 1:
                control.resume()
            elif control.active:
                self._send(notice("STARTPROC") + messages.input_status("LISTEN"))
        try:
            while (line := self._line()) != "DIE":
                self._send(self._answer(*line.partition(" ")[::2]))
        except EOFError:
            pass
        finally:
            with control.lock:
                clients.connections.remove(self._connection)
                if not clients.connections:
                    control.pause()

    @property
    def _current(self) -> Process:
        everyone = self._processes.all
        return self._chosen if self._chosen and self._chosen in everyone else everyone[0]

    def _send(self, text: str) -> None:
        if text:
            self._clients.send(text, self._connection)

    def _raw_line(self) -> bytes:
        """Most clients only listen, so one that is being sent results does not count as idle."""
        while True:
            began = time.monotonic()
            try:
                line = self._connection.read_line()
            except LimitError:
                timed_out = 0 < self._connection.limits.idle_timeout < time.monotonic() - began
                if timed_out and self._clients.last_broadcast > began:
                    continue
                raise
            if line is None:
                raise EOFError
            return line.strip()

    def _line(self) -> str:
        return self._raw_line().decode(self._clients.encoding, "replace")

    def _block(self, end: bytes) -> bytes:
        data = bytearray()
        while (line := self._raw_line()) != end:
            data += line + b"\n"
            if len(data) > MAX_GRAMMAR:
                self._send(notice("GRAMMAR", status="ERROR", reason="TOO LARGE"))
                raise LimitError(f"a grammar passes {MAX_GRAMMAR:,} bytes")
        return bytes(data)

    def _text(self, data: bytes) -> str:
        encodings = self._processes.encoding or (self._clients.encoding, *JAPANESE)
        return decode_text(data, "the client's grammar", encoding=encodings)

    def _answer(self, command: str, argument: str) -> str:
        argument = argument.strip()
        if command in _WITH_ARGUMENT and not argument:
            argument = self._line()
        control = self._control
        match command:
            case "STATUS":
                return notice("SYSINFO", process="ACTIVE" if control.active else "SLEEP")
            case "VERSION":
                return notice("ENGINEINFO", type="JuliusLib", version=VERSION, conf="fast")
            case "PAUSE":
                control.pause()
            case "TERMINATE":
                control.terminate()
            case "RESUME":
                control.resume()
            case "INPUTONCHANGE" if argument in ("TERMINATE", "PAUSE", "WAIT"):
                control.on_change = argument
            case "CHANGEGRAM" | "ADDGRAM":
                return self._receive_grammar(argument, keep_others=command == "ADDGRAM")
            case "ADDWORD":
                return self._add_words(argument, self._block(b"DICEND"))
            case "GRAMINFO" | "SYNCGRAM" | "DELGRAM" | "ACTIVATEGRAM" | "DEACTIVATEGRAM":
                return self._grammar_command(command, argument)
            case _:
                return self._process_command(command, argument)
        return ""

    def _change(self, change: Callable[[], str], failure: str) -> str:
        """Return the reply to a change, or `failure`: then everything is as it was."""
        try:
            with self._clients.changing:
                return change()
        except (KaldipyError, OSError) as error:
            _log.warning("%s: %s", self._connection.peer, error)
            return failure

    def _receive_grammar(self, name: str, *, keep_others: bool) -> str:
        process = self._current
        dfa = b"" if process.kind == "WORD" else self._block(b"DFAEND")
        words = self._block(b"DICEND")
        if process.kind == "NGRAM":
            return _NOT_A_GRAMMAR

        def change() -> str:
            label = (name.split() or ["(no name)"])[0][:256]
            grammar = process.parse_grammar(label, self._text(dfa), self._text(words))
            process.add_grammar(grammar, keep_others=keep_others)
            process.set_active(True)
            self._control.grammar_changed()
            return notice("GRAMMAR", status="RECEIVED") + messages.grammar_list(process)

        return self._change(change, notice("GRAMMAR", status="ERROR", reason="WRONG DATA"))

    def _add_words(self, key: str, words: bytes) -> str:
        process = self._current

        def change() -> str:
            old = process.find_grammar(key)
            if old is None:
                return _process_error("FAILED")
            new = old.with_words(self._text(words), "the client's words")
            process.set_grammars([new if one is old else one for one in process.grammars])
            self._control.grammar_changed()
            count = new.num_words - old.num_words
            said = messages.message(f"{count} words added to grammar #{old.number}")
            return said + notice("RECOGPROCESS", info="ADDEDWORD", grammarid=old.number, num=count)

        reason = "ERROR IN READING WORD ENTRIES" if words.strip() else "NO WORD SPECIFIED"
        return self._change(change, _process_error(reason))

    def _grammar_command(self, command: str, keys: str) -> str:
        process = self._current
        if process.kind == "NGRAM":
            return _NOT_A_GRAMMAR
        if command == "GRAMINFO":
            return messages.grammar_list(process)
        if command == "SYNCGRAM":  # every change is compiled as it comes
            return notice("GRAMMAR", status="READY")
        failure = notice("GRAMMAR", status="ERROR", reason="FAILED")
        return self._change(lambda: self._switch(process, command, keys), failure)

    def _switch(self, process: Process, command: str, keys: str) -> str:
        """Delete, activate or deactivate grammars, by their numbers or names."""
        grammars, replies = {one.number: one for one in process.grammars}, []
        active = command == "ACTIVATEGRAM"
        for key in dict.fromkeys(keys.replace(",", " ").split()):
            if (found := process.find_grammar(key)) is None or found.number not in grammars:
                missing = f"Gram #{key} not found"
                error = notice("GRAMMAR", status="ERROR", reason=missing)
                replies.append(error if command == "DELGRAM" else notice("WARN", message=missing))
            elif command == "DELGRAM":
                del grammars[found.number]
            elif found.active == active:
                state = "active" if active else "inactive"
                replies.append(notice("WARN", message=f"Gram #{found.number} already {state}"))
            else:
                grammars[found.number] = replace(found, active=active)
        if list(grammars.values()) != process.grammars:
            process.set_grammars(list(grammars.values()))
            self._control.grammar_changed()
        return "".join(replies)

    def _process_command(self, command: str, name: str) -> str:
        everyone = self._processes.all
        named = next((process for process in everyone if process.name == name), None)
        match command:
            case "LISTPROCESS":
                return messages.process_list("STATUS", everyone)
            case "SHIFTPROCESS":
                later = [one for one in everyone if one.number > self._current.number]
                self._chosen = (later or everyone)[0]
                return messages.process_status(self._chosen)
            case "CURRENTPROCESS":
                if name and not named:
                    return _process_error("NO SUCH PROCESS")
                self._chosen = named or self._chosen
                return messages.process_list("CURRENT", [self._current])
            case "ADDPROCESS":
                return self._change(lambda: self._add(name), _process_error("FAILED TO REGISTER"))
            case "DELPROCESS":
                if not named:
                    return _process_error("NO RECOGPROCESS OF THE NAME")
                return self._change(lambda: self._remove(named), _process_error("FAILED"))
            case "ACTIVATEPROCESS" | "DEACTIVATEPROCESS":
                stem = command.removesuffix("EPROCESS")
                failure = _process_error(f"{stem}ION FAILED")
                return self._change(lambda: self._activate(named, stem), failure)
        if command:
            _log.debug("%s: %r is not a command", self._connection.peer, command[:40])
        return ""

    def _add(self, name: str) -> str:
        return messages.process_list("ADDED", [self._processes.add_allowed(name)])

    def _remove(self, process: Process) -> str:
        was_current = process is self._current
        self._processes.remove(process)
        reply = messages.process_list("DELETE", [process])
        return reply + messages.process_list("CURRENT", [self._current]) * was_current

    def _activate(self, process: Process | None, stem: str) -> str:
        require(process in self._processes.all, "there is no process of that name")
        assert process
        process.set_active(stem == "ACTIVAT")
        return notice("RECOGPROCESS", info=f"{stem}ED", name=process.name)


def _process_error(reason: str) -> str:
    return notice("RECOGPROCESS", status="ERROR", reason=reason)
