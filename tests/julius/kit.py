"""A tiny HTK model with a dictionary, an N-gram and grammars, and a module client to talk to it."""

import socket
import threading
from contextlib import contextmanager

from kaldipy.io.htk import HtkFeatures, write_htk
from kaldipy.julius._program import Program
from kaldipy.julius._settings import parse_settings
from tests.htk.models import Generated

SAID = "sil", "a+b", "a-b+a", "a+b", "a-b+a", "sil"
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-99 <s>\n-0.5 </s>\n-0.5 ABA\n-0.5 B\n\\end\\\n"
DFA = "0 3 1 0 0\n1 2 2 0 0\n2 1 3 0 0\n3 0 4 0 0\n4 -1 -1 1 0\n"
PATIENCE = 300  # seconds; the first search may have to compile its kernels


def dictionary(first="aba", second="bee"):
    return f"0 [<s>] sil\n1 [{first}] a b a\n2 [{second}] b\n3 [</s>] sil\n"


def make_kit(folder):
    """Write the files, with an utterance of "aba bee", and return that utterance's frames."""
    generated = Generated("plain")
    generated.write(folder)
    write_htk(folder / "one.htk", HtkFeatures(frames := generated.speak(*SAID)))
    files = {
        "dict": "<s> [] sil\n</s> [] sil\nABA [aba] a b a\nB [bee] b\n",
        "lm": ARPA,
        "pair.dfa": DFA,
        "pair.dict": dictionary(),
        "other.dfa": DFA,
        "other.dict": dictionary("one", "two").replace("a b a", "a"),
        "words": "LONG [long] a b a b\nSHORT b\n",
        "files": f"{folder / 'one.htk'}\n",
        "am.jconf": "-h hmmdefs -hlist list",
        "ngram.jconf": "-v dict -nlr lm -lmp 1 0 -lmp2 1 0",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    return frames


@contextmanager
def serving(*argv):
    """Run the program in the background, on ports of the system's choosing."""
    with Program(parse_settings([*map(str, argv), "-module", "0"])) as program:
        thread = threading.Thread(target=program.run)
        thread.start()
        try:
            yield program
        finally:
            program.__exit__()
            thread.join()


class Client:
    def __init__(self, program):
        self.socket = socket.create_connection(("127.0.0.1", program.ports["module"]), PATIENCE)
        self.lines = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.lines.close()
        self.socket.close()

    def send(self, text):
        self.socket.sendall(text if isinstance(text, bytes) else f"{text}\n".encode())

    def message(self):
        """The next message, without its full stop; None if the server has hung up."""
        lines = []
        try:
            while (line := self.lines.readline()) != b".\n":
                if not line:
                    return None
                lines.append(line.decode())
        except ConnectionResetError:
            return None
        return "".join(lines).strip()

    def until(self, start):
        """The messages up to the first that starts so."""
        messages = [self.message()]
        while not messages[-1].startswith(start):
            messages.append(self.message())
        return messages

    def ask(self, text):
        """The replies to a command. VERSION marks their end."""
        self.send(f"{text}\nVERSION")
        return self.until("<ENGINEINFO")[:-1]
