"""``_openfst_child.py OPERATION DELTA BYTES``: one operation of OpenFst, from stdin to stdout.

Each input follows a line with its size: OpenFst's own standard streams take several times as long.
It runs as a script and imports nothing of kaldipy, so it starts in a few hundredths of a second.
"""

import contextlib
import sys
from typing import Any


def main(operation: str, delta: float, memory: int) -> None:
    import pywrapfst

    with contextlib.suppress(ImportError, ValueError):  # no such limits here, or tighter ones
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if memory:
            resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))

    def read() -> Any:
        size = int(sys.stdin.buffer.readline())
        return pywrapfst.Fst.read_from_string(sys.stdin.buffer.read(size))

    fst: Any = read()
    if operation == "compose":
        fst = pywrapfst.compose(fst.arcsort("olabel"), read().arcsort("ilabel"))
    elif operation == "determinize":
        fst = pywrapfst.arcmap(fst, map_type="to_log")
        fst = pywrapfst.determinize(fst, delta=delta)
    else:  # as an acceptor without weights, so that neither weights nor labels are pushed
        fst = pywrapfst.arcmap(fst, delta=delta, map_type="quantize")
        codes = pywrapfst.EncodeMapper(fst.arc_type(), encode_labels=True, encode_weights=True)
        fst.encode(codes).minimize(allow_nondet=True).decode(codes)
    with open(sys.stdout.fileno(), "wb", closefd=False) as stream:
        stream.write(fst.write_to_string())


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
