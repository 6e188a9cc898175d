"""Module mode: Julius's messages and commands, and clients that misbehave."""

import re
import socket
import struct
from contextlib import ExitStack, suppress
from xml.etree import ElementTree

import numpy as np
import pytest

from kaldipy.io.audio import read_audio
from kaldipy.julius._program import MAX_CLIENTS
from kaldipy.live.protocols import Sender
from tests.julius.kit import DFA, PATIENCE, Client, dictionary, make_kit, serving

WRONG = ['<GRAMMAR STATUS="ERROR" REASON="WRONG DATA"/>']
ACTIVE = ['<SYSINFO PROCESS="ACTIVE"/>']


class Session:
    """A server that takes vectors, and a client of it."""

    def __init__(self, stack, folder, *argv):
        self.frames = make_kit(folder)
        options = "-input", "vecnet", "-adport", 0, "-C", folder / "am.jconf", *argv
        self.program = stack.enter_context(serving(*options))
        self.connect = lambda: stack.enter_context(Client(self.program))
        self.client = self.join()

    def join(self):
        client = self.connect()
        assert client.until("<INPUT")[0] == "<STARTPROC/>"
        return client

    def sender(self):
        return Sender("vecnet", port=self.program.ports["vecnet"], period=0.01)

    def speak(self):
        with self.sender() as sender:
            sender.send(self.frames)
            sender.end_segment()

    def hear(self):
        """Speak, and return the words of each search."""
        self.speak()
        return heard(self.client)


def heard(client):
    messages = client.until('<INPUT STATUS="LISTEN"')
    results = [ElementTree.fromstring(one) for one in messages if one.startswith("<RECOGOUT")]
    return [" ".join(w.get("WORD") for w in one.findall("*/WHYPO")[1:-1]) for one in results]


def grammar(command, words):
    return f"{command}\n{DFA}DFAEND\n{words}DICEND"


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:
        yield lambda *argv: Session(stack, tmp_path, *(argv or ("-gram", tmp_path / "pair")))


def test_the_reference_exchange_is_reproduced(julius_ref):
    folder = julius_ref / "japanese"
    options = ["-h", "hmmdefs_ptm_gid.binhmm", "-hlist", "logicalTri", "-gram", "grammars/fruit"]
    options[1::2] = [folder / name for name in options[1::2]]
    options += ["-input", "adinnet", "-adport", "0", "-outcode", "WLPSCwlps"]
    options += ["-charconv", "sjis", "utf8"]

    def without_numbers(line):
        return re.sub(r'(SCORE|TIME)="[-.\d]+"', r"\1", line)

    with serving(*options) as program, Client(program) as client:
        for line in (folder / "expected/ptm-fruit.module.txt").read_text("utf-8").splitlines():
            if line.startswith(">>> ("):
                with Sender("adinnet", port=program.ports["adinnet"], period=1 / 16000) as sender:
                    sender.send(read_audio(folder / "sample.wav").samples)
                    sender.end_segment()
            elif line.startswith(">>> "):
                client.send(line[4:])
            else:
                got = client.lines.readline().decode()
                assert without_numbers(got) == without_numbers(line + "\n")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_published_client_gets_results(start):
    pyjulius = pytest.importorskip("pyjulius3")
    session = start()
    client = pyjulius.Client("127.0.0.1", session.program.ports["module"])
    client.daemon = True
    client.connect()
    client.start()
    assert client.results.get(timeout=PATIENCE).tag == "STARTPROC"
    session.speak()
    while not isinstance(result := client.results.get(timeout=PATIENCE), pyjulius.Sentence):
        pass
    client.disconnect()
    assert [(word.word, word.confidence) for word in result.words] == [(b"aba", 1), (b"bee", 1)]


def test_grammars_are_changed_added_switched_and_deleted(start):
    session = start()
    ask = session.client.ask
    assert session.hear() == ["aba bee"]
    received, listed = ask(grammar("CHANGEGRAM new", dictionary("x", "y")))
    assert received == '<GRAMMAR STATUS="RECEIVED"/>'
    assert '# 1: [active     ]    4 words,   4 categories,    5 nodes "new"' in listed
    assert session.hear() == ["x y"]
    ask(grammar("ADDGRAM poor", dictionary("p", "q").replace("a b a", "b")))
    assert session.hear() == ["x y"]
    assert ask("DEACTIVATEGRAM\nnew") == []
    assert session.hear() == ["p q"]
    assert ask("ADDWORD\n2\n1 [fits] a b a\nDICEND")[0] == "1 words added to grammar #2"
    assert session.hear() == ["fits q"]
    assert ask("ACTIVATEGRAM\n1 2 7") == [
        '<WARN MESSAGE="Gram #2 already active"/>',
        '<WARN MESSAGE="Gram #7 not found"/>',
    ]
    assert ask("DELGRAM\n1,2\nSYNCGRAM") == ['<GRAMMAR STATUS="READY"/>']
    assert (ask("GRAMINFO"), session.hear()) == (["<GRAMINFO>\n</GRAMINFO>"], [])


def test_a_server_may_start_without_a_grammar(start):
    session = start("-nogram", "-walign", "-lattice", "-progout", "-outcode", "Ww")
    session.client.ask(grammar("ADDGRAM", dictionary()))
    session.speak()
    messages = "\n".join(session.client.until('<INPUT STATUS="LISTEN"'))
    assert '<WHYPO WORD="aba" BEGINFRAME="9" ENDFRAME="35"/>' in messages
    assert '<GRAPHOUT NODENUM="4" ARCNUM="3">' in messages and "<PHYPO" in messages


@pytest.mark.parametrize(
    "broken",
    [
        grammar("CHANGEGRAM", dictionary().replace("a b a", "zz")),
        grammar("ADDGRAM", "1 [no phones]\n"),
        grammar("CHANGEGRAM", ""),
        grammar("CHANGEGRAM", "\0\n"),
        "CHANGEGRAM\nnonsense\nDFAEND\nDICEND",
    ],
)
def test_a_broken_grammar_leaves_the_old_one_working(broken, start):
    session = start()
    before = session.client.ask("GRAMINFO")
    assert session.client.ask(broken) == WRONG
    assert (session.client.ask("GRAMINFO"), session.hear()) == (before, ["aba bee"])


def test_words_and_names_are_escaped(start):
    session = start()
    nasty = "\"/><X&'"
    _, listed = session.client.ask(grammar(f"CHANGEGRAM {nasty}", dictionary(nasty, "a\x07b")))
    assert nasty in ElementTree.fromstring(listed).text
    assert session.hear() == [f"{nasty} a b"]


def test_a_pause_waits_for_the_utterance_and_terminate_does_not(start):
    session = start()
    client = session.client
    with session.sender() as sender:
        sender.send(session.frames)
        client.until("<STARTRECOG")
        assert client.ask("PAUSE\nSTATUS") == ACTIVE
        sender.end_segment()
        assert client.until("<STOPPROC")[-2].startswith("<RECOGOUT>")
    session.speak()
    assert client.ask("STATUS") == ['<SYSINFO PROCESS="SLEEP"/>']
    assert client.ask("RESUME")[0] == "<STARTPROC/>"
    with session.sender() as sender:
        sender.send(session.frames)
        client.until("<STARTRECOG")
        rejected = '<REJECTED REASON="input terminated by request"/>'
        assert client.ask("TERMINATE") == [rejected, "<STOPPROC/>"]
        sender.end_segment()
    assert len(client.ask("RESUME")) == 2
    assert session.hear() == ["aba bee"]


@pytest.mark.parametrize(("method", "words"), [("WAIT", ["aba bee"]), ("TERMINATE", [])])
def test_a_change_of_grammar_in_mid_utterance(method, words, start):
    session = start()
    with session.sender() as sender:
        sender.send(session.frames)
        session.client.until("<STARTRECOG")
        session.client.send(f"INPUTONCHANGE\n{method}\n" + grammar("CHANGEGRAM", dictionary("x")))
        if method == "WAIT":
            session.client.until("<GRAMINFO")
            sender.end_segment()
        assert heard(session.client) == words


def test_processes(start, tmp_path):
    allowed = tmp_path / "ngram.jconf"
    session = start("-gram", tmp_path / "pair", "-allowprocess", allowed)
    ask = session.client.ask
    (tmp_path / "secret.jconf").write_text("-gram pair")
    for name in (tmp_path / "secret.jconf", f"touch {tmp_path}/ran |"):
        assert "FAILED TO REGISTER" in ask(f"ADDPROCESS\n{name}")[0]
    assert not (tmp_path / "ran").exists()
    assert 'LMTYPE="PROB" LMVAR="NGRAM" LIVE="ACTIVE"' in ask(f"ADDPROCESS\n{allowed}")[0]
    assert session.hear() == ["aba bee", "aba bee"]
    assert 'INFO="DEACTIVATED"' in ask("DEACTIVATEPROCESS\n_default")[0]
    assert session.hear() == ["aba bee"]
    assert 'ID="1"' in ask("SHIFTPROCESS")[0]
    assert "NOT A GRAMMAR-BASED LM" in ask("GRAMINFO")[0]
    assert "NO SUCH PROCESS" in ask("CURRENTPROCESS\nnone")[0]
    assert 'INFO="DELETE"' in ask(f"DELPROCESS\n{allowed}")[0]
    assert 'NAME="_default"' in ask("CURRENTPROCESS\n")[0]
    assert 'STATUS="ERROR"' in ask("DELPROCESS\n_default")[0]
    assert 'INFO="ACTIVATED"' in ask("ACTIVATEPROCESS\n_default")[0]
    assert session.hear() == ["aba bee"]


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(f"CHANGEGRAM\n{DFA}DFAEND\n0 [x] s".encode(), id="mid-message"),
        pytest.param(np.random.default_rng(0).bytes(20_000), id="garbage"),
        pytest.param(b"ADDWORD\n" + b"9" * 9000 + b"\nx\nDICEND\nINPUTONCHANGE\nx\n", id="values"),
    ],
)
def test_a_client_that_garbles_and_vanishes_harms_nobody(data, start, caplog):
    session = start()
    other = session.join()
    other.send(data)
    other.socket.shutdown(socket.SHUT_WR)
    while other.message() is not None:
        pass
    assert session.hear() == ["aba bee"]
    assert not any(record.exc_info for record in caplog.records)


@pytest.mark.parametrize("lines", [1, 64])
def test_an_oversized_message_drops_only_its_sender(lines, start, caplog):
    session = start()
    other = session.join()
    with suppress(ConnectionError):
        other.send(b"ADDGRAM\n" + (b"x" * (5 * 2**20 // lines) + b"\n") * lines)
    while other.message() is not None:
        pass
    assert re.search("passes (the limit of 1048576|4,194,304 bytes)", caplog.text)
    assert session.hear() == ["aba bee"]


def test_a_stalled_client_and_a_vanished_sender_harm_nobody(start):
    session = start()
    session.join().send(b"CHANGEGRAM\n0 0")
    with socket.create_connection(("127.0.0.1", session.program.ports["vecnet"])) as sender:
        vectors = b"".join(struct.pack("<i", 24) + row.tobytes() for row in session.frames)
        sender.sendall(struct.pack("<iii?3x", 12, 6, 10, False) + vectors[:-5])
    assert "REJECTED" in session.client.until('<INPUT STATUS="LISTEN"')[-2]
    session.client.ask(grammar("CHANGEGRAM", dictionary("x")))
    assert session.hear() == ["x bee"]


def test_connections_and_idle_time_are_limited(start, tmp_path):
    session = start()
    others = [session.join() for _ in range(MAX_CLIENTS - 1)]
    assert session.connect().message() is None
    session.speak()
    assert heard(others[-1]) == ["aba bee"]
    assert start("-gram", tmp_path / "pair", "-idletime", 0.1).client.message() is None


def test_recognition_runs_while_there_is_a_client(start):
    session = start()
    session.client.send("DIE")
    assert session.client.message() is None
    session.speak()
    session.client = session.join()
    assert session.client.ask("STATUS") == ACTIVE
    assert session.hear() == ["aba bee"]


def test_only_loopback_is_bound_by_default(start, caplog):
    caplog.set_level("INFO", "kaldipy")
    start()
    assert re.findall(r"listening on ([\d.]+)", caplog.text) == ["127.0.0.1"] * 2
