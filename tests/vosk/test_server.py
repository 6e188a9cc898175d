"""The server, on loopback. Other hosts and origins are only ever names in a header."""

import http.client
import json
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soxr
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from kaldipy.errors import UsageError
from kaldipy.vosk import KaldiRecognizer
from kaldipy.vosk.origins import OriginPolicy
from tests.conftest import ROOT
from tests.synthetic import RATE
from tests.vosk.serving import serving
from tests.vosk.speech import TEXTS, chunks, said, texts, with_pauses


@pytest.fixture(scope="module")
def port(model):
    with serving(model, allowed=["https://Friend.test:443/"], max_message=500_000) as port:
        yield port


def client(port, host="localhost", **options):
    sock = socket.create_connection(("127.0.0.1", port))
    return connect(f"ws://{host}:{port}", sock=sock, proxy=None, **options)


def ask(connection, message):
    connection.send(message)
    return connection.recv(30)


def closing(connection):
    with pytest.raises(ConnectionClosed) as closed:
        connection.recv(30)
    return closed.value.rcvd.code, closed.value.rcvd.reason


def test_each_client_gets_what_a_recognizer_of_its_own_gives(model, port):
    pieces = chunks(with_pauses()[0].tobytes(), 70_001)  # each is longer than one step
    recognizer = KaldiRecognizer(model, RATE)
    recognizer.SetWords(True)
    expected = [
        recognizer.Result() if recognizer.AcceptWaveform(piece) else recognizer.PartialResult()
        for piece in [b"", *pieces]
    ] + [recognizer.FinalResult()]

    def converse(eof):
        with client(port) as connection:
            replies = [ask(connection, message) for message in [b"", *pieces, eof]]
            assert closing(connection) == (1000, "")
        return replies

    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(converse, ['{"eof" : 1}', '{"eof":1}', '\n{ "eof": true }']))
    assert found == [expected] * 3


def test_config_and_reset(port):
    config = {"sample_rate": 48000, "words": 0, "phrase_list": ["kaso mi", "toma sike"]}
    with client(port) as connection:
        connection.send(json.dumps({"config": config}))
        ask(connection, soxr.resample(np.frombuffer(said(), "<i2"), RATE, 48000).tobytes())
        assert json.loads(ask(connection, '{"reset":1}')) == {"text": TEXTS[0].lower()}
        config = {"sample_rate": "16000", "max_alternatives": 2, "phrase_list": None}
        connection.send(json.dumps({"config": config}))
        ask(connection, said())
        assert texts(json.loads(ask(connection, '{"eof" : 1}'))["alternatives"])[0] == TEXTS[0]


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        (["hello"], "not JSON"),
        (["[" * 100_000], "not JSON"),
        (["[1]"], "send audio as binary"),
        (['{"config": 1}'], "must be an object"),
        (['{"config": {"model": "folder"}}'], "cannot choose the model"),
        (['{"config": {"sample_rate": NaN}}'], "4000 to 192000"),
        (['{"config": {"sample_rate": 1}}'], "4000 to 192000"),
        (['{"config": {"sample_rate": []}}'], "must be a number"),
        (['{"config": {"max_alternatives": 101}}'], "0 to 100"),
        (['{"config": {"max_alternatives": Infinity}}'], "must be a number"),
        (['{"config": {"phrase_list": "yes"}}'], "list of strings"),
        ([json.dumps({"config": {"phrase_list": ["mi " * 10_001]}})], "10000 words"),
        ([b"", '{"config": {"sample_rate": 8000}}'], "reset"),
    ],
)
def test_a_bad_message_closes_with_the_reason(port, messages, reason):
    with client(port) as connection:
        for message in messages[:-1]:
            ask(connection, message)
        connection.send(messages[-1])
        code, given = closing(connection)
    assert code == 1008 and reason in given


def test_limits(model):
    with serving(model, max_connections=1, max_message=1000) as port, client(port) as first:
        ask(first, b"")
        with client(port) as second:
            assert closing(second) == (1013, "the server is full; try again later")
        first.send(bytes(1002))
        assert closing(first)[0] == 1009
    with serving(model, idle_timeout=0.05) as port, client(port) as idle:
        assert "0.05 s" in closing(idle)[1]


@pytest.mark.parametrize(
    ("host", "origin", "is_let_in"),
    [
        ("localhost", None, True),
        ("127.0.0.1", "http://127.0.0.1:{}", True),
        ("localhost", "https://friend.test", True),
        ("friend.test", None, True),
        ("localhost", "https://stranger.test", False),
        ("localhost", "http://friend.test", False),
        ("localhost", "http://localhost:1", False),
        ("localhost", "null", False),
        ("stranger.test", "http://stranger.test:{}", False),
        ("localhost.stranger.test", None, False),
    ],
)
def test_other_sites_are_kept_out(port, host, origin, is_let_in):
    try:
        with client(port, host, origin=origin and origin.format(port)) as connection:
            assert is_let_in and "partial" in ask(connection, b"")
    except InvalidStatus as refused:
        assert not is_let_in and b"--allow-origins" in refused.response.body


def test_origins_beyond_loopback():
    policy = OriginPolicy()
    assert policy.refusal("speech.test:2700", None, on_loopback=False) is None
    assert policy.refusal("speech.test:2700", "https://stranger.test", on_loopback=False)
    assert OriginPolicy(["*"]).refusal("a.test", "https://b.test", on_loopback=True) is None
    for mistake in ("example.test", "https://example.test/page", "https://*.example.test"):
        with pytest.raises(UsageError, match="is no origin"):
            OriginPolicy([mistake])


def test_only_the_page_is_served_and_it_needs_nothing_else(port):
    def get(path):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", path)
        with connection.getresponse() as response:
            return response.status, response.headers["Content-Type"], response.read().decode()

    assert get("/?a=b")[:2] == (200, "text/html; charset=utf-8")
    for path in ("/", "/page.js", "/page.css", "/capture.js"):
        status, _, text = get(path)
        assert status == 200 and not re.search(r"https?:|innerHTML", text)
    assert [get(path)[0] for path in ("/../server.py", "/page.html")] == [404, 404]


def test_the_command_stops_cleanly_on_ctrl_c(live_model, run):
    argv = [sys.executable, "-m", "kaldipy", "serve", f"--model={live_model}", "--port=0"]
    with subprocess.Popen(argv, cwd=ROOT, stderr=subprocess.PIPE, text=True) as server:
        try:
            line = next(line for line in server.stderr if "listening" in line)
            port = int(re.search(r"ws://127\.0\.0\.1:(\d+)", line)[1])
            taken = run("serve", "--model", live_model, "--port", port, status=1)
            assert "already in use; give another" in taken.stderr
            with client(port) as connection:
                ask(connection, said())
                server.send_signal(signal.SIGINT)
                assert closing(connection)[0] == 1001
            assert (server.wait(30), server.stderr.read()) == (130, "")
        finally:
            server.kill()
