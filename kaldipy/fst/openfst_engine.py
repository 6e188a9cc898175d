"""Composition, determinization and minimization by OpenFst, through pywrapfst.

Each runs in a child process. OpenFst's determinization has no cap and goes on after an error, and
no call of it can be interrupted, so only a process can be limited, watched and stopped.
"""

import io
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np

from kaldipy.errors import FormatError, LimitError
from kaldipy.fst.binary import MAGIC, read_binary, write_binary
from kaldipy.fst.core import DELTA, Fst, GraphError
from kaldipy.fst.determinize import (
    _REASONS,
    _TWO_OUTPUTS,
    NotDeterminizableError,
    _outgrown,
    _state_limit,
)
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.fst.structure import connect, keep_arcs

_CHILD = Path(__file__).with_name("_openfst_child.py")
# What a determinization may take: Python itself, and a share for each state and input arc.
_BASE_BYTES, _BYTES_EACH = 64 << 20, 600
# OpenFst makes millions of small allocations. Huge pages and a longer free list serve them faster.
_MALLOC = "glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=1000"


def compose(left: FstLike, right: FstLike) -> Fst:
    """Compose, and drop the states that lie on no path."""
    return _run("compose", as_fst(left), as_fst(right))


def determinize_in_log(fst: FstLike, max_states: int = -1) -> Fst:
    """Determinize in the log semiring. Epsilon counts as a label like any other."""
    fst = as_fst(fst)
    if np.isinf(fst.weight).any():  # OpenFst would divide by a probability of zero
        fst = connect(keep_arcs(fst, np.isfinite(fst.weight)))
    limit = _state_limit(fst, max_states)
    memory = min(_BASE_BYTES + _BYTES_EACH * (limit + fst.num_arcs), sys.maxsize)
    try:
        result = _run("determinize", fst, memory=memory)
    except LimitError:
        raise _outgrown(fst, limit) from None
    if result.num_states > limit:
        raise _outgrown(fst, limit)
    return result


def minimize(fst: FstLike) -> Fst:
    """Minimize with each arc's labels and cost encoded as one label, the costs being rounded."""
    return _run("minimize", as_fst(fst))


def _run(operation: str, *inputs: Fst, memory: int = 0) -> Fst:
    command = [sys.executable, "-P", str(_CHILD), operation, str(DELTA), str(memory)]
    pipe, said = subprocess.PIPE, ""
    variables = {"GLIBC_TUNABLES": _MALLOC, **os.environ}
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=variables
    ) as child:
        source, sink = cast(io.BufferedReader, child.stdout), cast(io.BufferedWriter, child.stdin)
        try:
            with suppress(BrokenPipeError), sink:
                for fst in inputs:
                    with io.BytesIO() as data:
                        write_binary(fst, data)
                        sink.writelines([b"%d\n" % data.tell(), data.getvalue()])
            while not said.startswith(("ERROR", "FATAL")) and (head := source.peek(1)[:1]):
                if head == MAGIC[:1]:
                    with suppress(FormatError):  # the child has died while writing
                        return read_binary(source)
                    break
                said = source.readline().decode(errors="replace").strip() or said
        finally:
            child.kill()
    if "non-functional" in said:
        raise NotDeterminizableError(f"cannot determinize: {_REASONS[_TWO_OUTPUTS]}")
    if "bad_alloc" in said or "MemoryError" in said or "allocate memory" in said:
        raise LimitError(f"OpenFst has too little memory to {operation}; try --engine=numba")
    why = said or f"it ended with status {child.returncode}, perhaps for want of memory"
    raise GraphError(f"OpenFst could not {operation}: {why}; try --engine=numba")
