"""Run pass 2 on a trellis: open the last stack, drive the kernels, and close the first."""

from collections.abc import Sequence

import numpy as np

from kaldipy.arrays import Array
from kaldipy.kernels.memory import reserve
from kaldipy.twopass import _backward
from kaldipy.twopass._backward import HYPOTHESIS, NUM_LINKS, NUM_MADE, NUM_NODES, StackSearch
from kaldipy.twopass._language import LmReader
from kaldipy.twopass._rescoring import LEFT, START, Workspace
from kaldipy.twopass._tables import LINK, Hmms, Scoring, joined, records
from kaldipy.twopass._trellis import WordTrellis
from kaldipy.twopass.options import Widths


def second_pass(
    trellis: WordTrellis, scoring: Scoring, hmms: Hmms, widths: Widths, context: Sequence[str]
) -> Array:
    """Return the LINKs of the word graph, whose highest node is its start; none if it fails."""
    model = trellis.network.word_model
    search, reader = _new_search(trellis, scoring, hmms, widths), model.reader()
    made, links = _last_stack(search, reader), np.empty(1 << 14, LINK)
    if model.names is None:
        made, links = _backward.search_backwards(search, model.backward, made, links)
    else:
        made, links = _search_with_python(search, reader, made, links)
    stack, _ = _backward.open_stack(search, made, 0)
    whole = np.flatnonzero((stack["state"] == 0) & (stack["left"] == 0))
    closing = [reader.close(state, context) for state in stack["lm_state"][whole].tolist()]
    alone = reader.close(0, context) if context else 0.0  # what the context scores by itself
    language = scoring.lm_weight * (np.array(closing) - (alone if alone > -np.inf else 0.0))
    whole, language = whole[language > -np.inf], language[language > -np.inf]
    if len(whole) == 0:
        return links[:0]
    nodes = stack["node"][whole] = search.counts[NUM_NODES] + np.arange(len(whole))
    links = _backward.close_stack(search, made, 0, stack, links)
    totals, start = stack["score"][whole] + language, int(nodes[-1]) + 1
    openings = records(
        LINK, source=start, target=nodes, arc=-1, language=language, loss=totals.max() - totals
    )
    links = joined(links[: search.counts[NUM_LINKS]], openings)
    _backward.add_up_losses(links, start + 1)
    return links[links["loss"] < widths.graph_beam]


def _new_search(trellis: WordTrellis, scoring: Scoring, hmms: Hmms, widths: Widths) -> StackSearch:
    lexicon, lefts, times = trellis.network.lexicon, trellis.network.num_lefts, trellis.time + 1
    ends = trellis.ends[: trellis.frames[trellis.time].last_end]
    work = Workspace(
        rows=np.empty((2 + lefts, times), np.float32),
        betas=np.empty((2, hmms.chains.shape[1]), np.float32),
        lefts=np.empty(lefts, LEFT),
        starts=reserve(START, times * lefts),
        losses=reserve(np.float64, times * lefts),
        order=np.empty(times * lefts, np.int32),
    )
    return StackSearch(
        lexicon,
        hmms,
        scoring,
        widths.second_beam,
        widths.envelope,
        widths.graph_beam,
        trellis.scores,
        trellis.frames,
        ends,
        work,
        waiting=np.full(times, -1, np.int32),
        bounds=np.full(times, -np.inf),
        counts=np.array([-1, 0, 0, 1]),
    )


def _last_stack(search: StackSearch, reader: LmReader) -> Array:
    """Make an empty hypothesis for each way in which the sentence may end."""
    final, time = search.lexicon.final, len(search.waiting) - 1
    states = np.unique(search.ends["state"][search.frames[time].first_end :])
    lefts = np.arange(len(search.work.lefts))
    states, lefts = (grid.ravel() for grid in np.meshgrid(states[final[states] > -np.inf], lefts))
    language = search.scoring.lm_weight * (final[states] + reader.start_score)
    search.waiting[time], search.counts[NUM_MADE] = len(states) - 1, len(states)
    return records(
        HYPOTHESIS,
        state=states,
        lm_state=reader.start_state,
        left=lefts,
        next=np.arange(len(states)) - 1,
        arc=-1,
        end=time,
        language=language,
        score=language,
    )


def _search_with_python(
    search: StackSearch, reader: LmReader, made: Array, links: Array
) -> tuple[Array, Array]:
    """Do as `search_backwards` does, with a language model that no kernel can call."""
    for time in range(len(search.waiting) - 1, 0, -1):
        stack, candidates = _backward.open_stack(search, made, time)
        asking = np.flatnonzero(candidates["lm_word"] >= 0)
        questions = candidates[["lm_state", "lm_word"]][asking].tolist()
        if answers := [reader.advance(*question) for question in questions]:
            candidates["log_prob"][asking], candidates["lm_state"][asking] = zip(*answers)
        made = _backward.extend(search, made, time, stack, candidates)
        links = _backward.close_stack(search, made, time, stack, links)
    return made, links
