"""Lattices in other forms: a word FST, HTK's Standard Lattice Format, and Graphviz."""

import re

import numpy as np

from kaldipy.fst.core import Fst
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import best_path
from kaldipy.lattice.posteriors import arc_posteriors

_SLF_SPECIAL = re.compile(r"""[\\\s\x00-\x1f]|^["']|^!(?=NULL$)""")


def to_fst(lattice: Lattice, weights: Weights | None = None) -> Fst:
    """Return an acceptor of the lattice's word sequences, with one cost for each arc."""
    if lattice.is_empty:
        return Fst.empty()
    costs, end = lattice.costs(weights), lattice.num_states - 1
    stops = (lattice.next_state == end) & (lattice.word == 0)
    final = np.append(np.full(end, np.inf), 0.0)
    np.minimum.at(final, lattice.source[stops], costs[stops])
    return Fst.from_arrays(
        source=lattice.source[~stops],
        next_state=lattice.next_state[~stops],
        ilabel=lattice.word[~stops],
        olabel=lattice.word[~stops],
        weight=costs[~stops],
        final=final if end in lattice.next_state[~stops] else final[:-1],
    )


def format_slf(lattice: Lattice, name: str, weights: Weights | None = None) -> str:
    """Write SLF with words on the links and unscaled natural-log scores; the header has `weights`.

    The nodes' times are word boundaries only if the lattice is word-aligned.
    """
    weights, notes = weights or lattice.notes.weights(), lattice.notes
    best_path(lattice, weights)  # SLF has no form for a lattice without one
    lines = ["VERSION=1.0", f"UTTERANCE={_slf_text(name)}"]
    if scale := weights.acoustic_scale:
        penalty = 0 - weights.word_penalty / scale
        lines.append(f"lmscale={weights.lm_scale / scale:g} wdpenalty={penalty:g}")
    lines.append(f"N={lattice.num_states} L={lattice.num_arcs}")
    for state, frames in enumerate(lattice.state_times.tolist()):
        lines.append(f"I={state} t={round(frames * notes.frame_shift, 6)}")
    columns = (lattice.next_state, lattice.word, 0 - lattice.acoustic_cost, 0 - lattice.graph_cost)
    for link, (start, end, word, acoustic, graph) in enumerate(zip(lattice.source, *columns)):
        spelled = _slf_text(notes.spell(int(word))) if word else "!NULL"
        lines.append(f"J={link} S={start} E={end} W={spelled} a={acoustic:.4f} l={graph:.4f}")
    return "\n".join(lines) + "\n"


def format_dot(lattice: Lattice, name: str, weights: Weights | None = None) -> str:
    """Draw each state with its time and each arc with its posterior; the best path is red."""
    posteriors, _ = arc_posteriors(lattice, weights)
    best, notes = set(best_path(lattice, weights).arcs.tolist()), lattice.notes
    lines = ["digraph lattice {", f"  label={_dot_text(name)}; rankdir=LR; node [shape=circle];"]
    for state, frames in enumerate(lattice.state_times.tolist()):
        shape = " shape=doublecircle" if state == lattice.num_states - 1 else ""
        lines.append(f'  {state} [label="{frames * notes.frame_shift:.2f}"{shape}];')
    for arc, (word, posterior) in enumerate(zip(lattice.word.tolist(), posteriors.tolist())):
        label = _dot_text(f"{notes.spell(word) if word else 'ε'} {posterior:.2f}")
        style = f"penwidth={0.5 + 2.5 * posterior:.1f}" + " color=red" * (arc in best)
        lines.append(
            f"  {lattice.source[arc]} -> {lattice.next_state[arc]} [label={label} {style}];"
        )
    return "\n".join([*lines, "}\n"])


def _slf_text(text: str) -> str:
    """Write in octal what HTK would take for a quote, an escape, a separator or no word."""
    return _SLF_SPECIAL.sub(lambda odd: "".join(f"\\{byte:03o}" for byte in odd[0].encode()), text)


def _dot_text(text: str) -> str:
    """Quote a label. Graphviz expands HTML entities even in plain strings."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'
