"""Kaldi's additions to OpenFst's tools. Each reads standard input and writes standard output."""

import logging
import math
from collections.abc import Callable
from typing import Literal

from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.errors import KaldipyError
from kaldipy.fst import labels
from kaldipy.fst.compose import compose
from kaldipy.fst.core import DELTA, Fst, GraphError
from kaldipy.fst.determinize import DeterminizeOptions, determinize
from kaldipy.fst.epsilons import remove_epsilons_locally
from kaldipy.fst.files import FST, read_fst, write_fst
from kaldipy.fst.minimize import minimize
from kaldipy.fst.stochastic import push_special, stochasticity
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.streams import describe
from kaldipy.io.tables import TableLookup
from kaldipy.lang.folder import read_ids
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@command
def fsttablecompose(
    left: str,
    right: str,
    output: str = "-",
    *,
    connect: bool = option(True, "Drop the states that lie on no path."),
    match_side: Literal["left", "right"] | None = no_effect("both sides are indexed"),
    compose_filter: Literal["sequence", "alt_sequence", "auto", "match"] | None = no_effect(
        "each pair of paths gives one path"
    ),
) -> None:
    """Compose two FSTs, which need not be sorted.

    Either may be a table, and the output is then a table too.

        fsttablecompose L_disambig.fst G.fst LG.fst
    """
    if not is_specifier(right):
        second = read_fst(right)
        _transform(left, output, lambda fst: compose(fst, second, trim=connect))
    elif not is_specifier(left):
        first = read_fst(left)
        _transform(right, output, lambda fst: compose(first, fst, trim=connect))
    else:
        with TableLookup(right, FST) as seconds:
            convert_table(
                left, FST, lambda key, fst: compose(fst, seconds[key], trim=connect), output, FST
            )


@command
def fstdeterminizestar(fst: str = "-", output: str = "-", *, options: DeterminizeOptions) -> None:
    """Determinize an FST, or a table of them, and remove input epsilons in the same pass.

    An input that cannot be determinized stops at --max-states, with the reason.
    """
    _transform(fst, output, lambda fst: determinize(fst, options))


@command
def fstdeterminizelog(fst: str = "-", output: str = "-") -> None:
    """Determinize in the log semiring: fstdeterminizestar --use-log=true."""
    _transform(fst, output, lambda fst: determinize(fst, DeterminizeOptions(use_log=True)))


@command
def fstminimizeencoded(
    fst: str = "-",
    output: str = "-",
    *,
    delta: float = option(DELTA, "Costs that round to the same multiple of this are equal."),
) -> None:
    """Minimize an FST without moving weights or labels, so that it stays stochastic."""
    _transform(fst, output, lambda fst: minimize(fst, delta=delta))


@command
def fstpushspecial(
    fst: str = "-",
    output: str = "-",
    *,
    delta: float = option(DELTA, "Stop when the states' total costs differ by less than this."),
) -> None:
    """Push weights until the probabilities of all states have the same sum."""
    _transform(fst, output, lambda fst: push_special(fst, delta=delta))


@command
def fstrmepslocal(
    fst: str = "-",
    output: str = "-",
    *,
    use_log: bool | None = no_effect("the result is equivalent in both semirings"),
    stochastic_in_log: bool = option(True, "Make no state less stochastic than the worst."),
) -> None:
    """Remove the epsilons that can go without making the FST larger."""
    _transform(
        fst, output, lambda fst: remove_epsilons_locally(fst, keep_stochasticity=stochastic_in_log)
    )


@command
def fstisstochastic(
    fst: str = "-",
    *,
    delta: float = option(0.01, "The largest cost that still counts as 0."),
    test_in_log: bool = option(True, "Add up each state's probabilities, or take the largest."),
) -> int:
    """Print the highest and the lowest total cost of leaving a state.

    The exit status is 0 if both are about 0, which means that every state's probabilities sum to 1.
    """
    highest, lowest = stochasticity(read_fst(fst), use_log=test_in_log)
    print(f"{highest:g} {lowest:g}")
    return int(max(highest, -lowest) > delta)


@command
def fstrmsymbols(
    symbols: str,
    fst: str = "-",
    output: str = "-",
    *,
    apply_to_output: bool = option(False, "Look at the output labels and not the input labels."),
    remove_from_output: bool = option(False, "An older name of --apply-to-output."),
    remove_arcs: bool = option(False, "Remove the arcs, with the paths through them."),
    penalty: float | None = option(None, "Keep the labels and add this cost to their arcs."),
) -> None:
    """Replace the labels that the file SYMBOLS lists by epsilon."""
    require(penalty is None or not remove_arcs, "give --remove-arcs or --penalty, not both")
    require(penalty is None or math.isfinite(penalty), "--penalty must be finite")
    side: labels.Side = "olabel" if apply_to_output or remove_from_output else "ilabel"
    ids = read_ids(symbols)
    if penalty is not None:
        _transform(fst, output, lambda fst: labels.penalize_labels(fst, ids, penalty, side))
    else:
        remove = labels.remove_labelled_arcs if remove_arcs else labels.erase_labels
        _transform(fst, output, lambda fst: remove(fst, ids, side))


@command
def fstaddselfloops(inputs: str, outputs: str, fst: str = "-", output: str = "-") -> None:
    """Let a lexicon pass disambiguation symbols through, with loops between its words.

    The files INPUTS and OUTPUTS list the loops' input and output labels, in the same order.
    """
    ilabels, olabels = read_ids(inputs), read_ids(outputs)
    _transform(fst, output, lambda fst: labels.add_pass_through_loops(fst, ilabels, olabels))


@command
def fstcopy(rspecifier: str, wspecifier: str) -> None:
    """Copy a table of FSTs, such as training graphs, or turn it into text."""
    convert_table(rspecifier, FST, lambda _, fst: fst, wspecifier, FST)


def _transform(source: str, target: str, function: Callable[[Fst], Fst]) -> None:
    """Apply a function to one FST, or to each in a table."""
    if is_specifier(source):
        convert_table(source, FST, lambda _, fst: function(fst), target, FST)
        return
    try:
        write_fst(function(read_fst(source)), target)
    except GraphError as error:
        raise KaldipyError(f"{describe(source)}: {error}") from None
