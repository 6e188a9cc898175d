"""Rewrites that give a network's output with fewer or cheaper steps."""

from collections import Counter
from dataclasses import replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.nnet.nnet3.schedule import schedule
from kaldipy.nnet.nnet3.steps import Activation, Expression, Operation, Step, Term, affine, append


def folded(output: Step) -> Step:
    """Return the last of new steps that do the same. The given ones are left as they are."""
    copies = {step: replace(step) for step in schedule(output).steps}
    for step in copies.values():
        terms = tuple(term._replace(step=copies[term.step]) for term in step.input.terms)
        step.input = replace(step.input, terms=terms)
    readers = Counter(term.step for step in copies.values() for term in step.input.terms)
    for step in copies.values():
        term = _whole_source(step)
        if term and readers[term.step] == 1 and step is not copies[output]:
            _absorb(step, term)
    for group in schedule(copies[output]).groups:
        for step in group.steps if group.stride else ():
            _hoist(step, set(group.steps))
    return copies[output]


def is_plain_affine(step: Step) -> bool:
    """Say whether a step is one matrix product, each of whose inputs has at most one term."""
    is_affine = step.operation == Operation.AFFINE
    return is_affine and step.dim == len(step.weights) and not step.input.is_sum


def fold_scales(step: Step) -> tuple[Expression, Floats, Floats]:
    """Return a plain affine's input, weights and bias, with the input's scales in the other two.

    This is where batch normalisation disappears.
    """
    rows, scales = step.input, np.zeros(step.input.dim, np.float32)
    for term in rows.terms:
        scales[term.column : term.end] = term.scale
    terms = tuple(term._replace(scale=np.ones_like(term.scale)) for term in rows.terms)
    weights = step.weights if (scales == 1).all() else step.weights * scales
    bias = step.bias + step.weights @ rows.constant if rows.constant.any() else step.bias
    return Expression(np.zeros_like(scales), terms, rows.context), weights, bias


def _whole_source(step: Step) -> Term | None:
    """Return the one term of a step that reads all of another, at the same times, and no more."""
    if len(step.input.terms) != 1:
        return None
    term, source = step.input.terms[0], step.input.terms[0].step
    is_whole = source.dim == len(term.scale) == step.input.dim
    is_in_step = (term.offset, term.period, source.input.context) == (0, 1, step.input.context)
    return term if is_whole and is_in_step and source.activation == Activation.NONE else None


def _absorb(step: Step, term: Term) -> None:
    """Do a source's work in its only reader, if that saves any."""
    source = term.step
    if source.operation in (Operation.FEATURES, Operation.IVECTORS):
        return
    if (
        step.operation == Operation.COPY
        and (term.scale == 1).all()
        and not step.input.constant.any()
    ):
        step.become(replace(source, activation=step.activation))
    elif (
        is_plain_affine(step)
        and is_plain_affine(source)
        and step.dim * source.input.dim < step.weights.size + source.weights.size
    ):
        _, weights, bias = fold_scales(step)
        step.input = source.input
        step.weights, step.bias = weights @ source.weights, weights @ source.bias + bias


def _hoist(step: Step, loop: set[Step]) -> None:
    """Move the part of a product that is not recurrent out of its loop, to take many rows."""
    if not is_plain_affine(step) or step.sources <= loop:
        return
    is_inside = np.zeros(step.input.dim, bool)
    for term in step.input.terms:
        is_inside[term.column : term.end] = term.step in loop

    def part(wanted: bool) -> Expression:
        edges = np.flatnonzero(np.diff(is_inside == wanted, prepend=False, append=False))
        rows = append([step.input[start:stop] for start, stop in edges.reshape(-1, 2).tolist()])
        return affine(rows, step.weights[:, is_inside == wanted], None if wanted else step.bias)

    step.become(Step(Operation.COPY, part(False) + part(True), step.dim, step.activation))
