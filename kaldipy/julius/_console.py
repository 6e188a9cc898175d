"""Results in the layout that Julius prints. Frames count from 0, and ranges hold both ends."""

from collections.abc import Iterator, Sequence

from kaldipy.julius._process import FinalSentence, Process, ProcessResult
from kaldipy.twopass.results import AlignedUnit, GraphWord, Result, Sentence

_FAILURES = {
    "short": "<input rejected by short input>",
    "long": "<input rejected by long input>",
    "power": "<input rejected by power>",
    "sound": "<input rejected by GMM>",
    "silence": "<input rejected by decoder (silence input result)>",
    "search": "<search failed>",
}
_CHART_WIDTH = 70


def heading(process: Process) -> str:
    """What tells one search's lines from another's."""
    return f"[#{process.number} {process.name}]"


def best_so_far(process: Process, sentence: Sentence) -> str:
    return "pass1_best:" + _spaced([word.entry.text for word in process.shown(sentence)])


def first_pass_lines(outcome: ProcessResult, *, verbose: bool, separate: bool) -> Iterator[str]:
    """Describe the best sentence of pass 1."""
    process, sentence = outcome.process, outcome.first_pass
    if sentence is None:
        return
    yield best_so_far(process, sentence)
    if verbose:
        words = process.shown(sentence)
        yield "pass1_best_wordseq:" + _spaced([process.class_of(word) for word in words])
        yield "pass1_best_phonemeseq: " + " | ".join(map(process.phones_of, words))
        yield "pass1_best_score: " + _score(process, sentence, separate)


def final_lines(outcome: ProcessResult, *, verbose: bool, separate: bool) -> Iterator[str]:
    """Describe the final sentences and their alignments, or why there are none."""
    process = outcome.process
    if outcome.failure:
        yield _FAILURES[outcome.failure]
    for rank, hypothesis in enumerate(outcome.hypotheses, 1):
        sentence = hypothesis.sentence
        words = process.shown(sentence)
        yield f"sentence{rank}:" + _spaced([word.entry.text for word in words])
        if verbose:
            yield f"wseq{rank}:" + _spaced([process.class_of(word) for word in words])
            yield f"phseq{rank}: " + " | ".join(map(process.phones_of, words))
            yield f"cmscore{rank}:" + _spaced([f"{word.confidence or 0:5.3f}" for word in words])
            yield f"score{rank}: " + _score(process, sentence, separate)
            if len(process.grammars) > 1:
                yield f"grammar{rank}: {sentence.grammar}"
        yield from _alignments(process, hypothesis)


def graph_lines(outcome: ProcessResult) -> Iterator[str]:
    """List and draw the word graph, and give the confusion network, as far as they are wanted."""
    if not (nodes := outcome.graph):
        return
    yield "--- begin wordgraph data ---"
    yield from _graph_data(outcome.process, nodes)
    yield "--- end wordgraph data ---"
    yield "-------------------------- begin wordgraph show -------------------------"
    length = max(node.word.end for node in nodes)
    for number, (word, *_) in enumerate(nodes):
        left, right = (_CHART_WIDTH * frame // length for frame in (word.start, word.end - 1))
        yield f"{number:4d}:{' ' * left} {word.entry.text}"
        yield f"{word.start:4d}:{' ' * left}|{'-' * (right - left - 1)}|"
    yield "-------------------------- end wordgraph show ---------------------------"
    if outcome.process.section.get("-confnet"):
        yield "---- begin confusion network ---"
        yield from _confusion(outcome.hypotheses[0].result)
        yield "---- end confusion network ---"


def _spaced(words: Sequence[str]) -> str:
    return "".join(f" {word}" for word in words)


def _score(process: Process, sentence: Sentence, separate: bool) -> str:
    parts = f" (AM: {sentence.am_score:f}  LM: {sentence.lm_score:f})"
    return f"{sentence.score:f}" + parts * (separate and process.kind == "NGRAM")


def _alignments(process: Process, hypothesis: FinalSentence) -> Iterator[str]:
    result, sentence = hypothesis
    if process.section.get("-walign"):
        words = {word.start: word for word in process.shown(sentence)}
        units = {t: f"{process.class_of(word)}\t[{word.entry.text}]" for t, word in words.items()}
        yield from _alignment("word", result.align(sentence, "word"), units)
    if not (process.section.get("-palign") or process.section.get("-salign")):
        return
    phones = result.align(sentence, "phone")
    names = process.acoustics.names_in_context([phone.name for phone in phones])
    units = {phone.start: name for phone, name in zip(phones, names)}
    if process.section.get("-palign"):
        yield from _alignment("phoneme", phones, units)
    if process.section.get("-salign"):
        states, name, state_units = result.align(sentence, "state"), "", {}
        for state in states:
            name = units.get(state.start, name)
            state_units[state.start] = f"{name} #{state.name.rpartition('#')[2]}"
        yield from _alignment("state", states, state_units)


def _alignment(level: str, segments: list[AlignedUnit], units: dict[int, str]) -> Iterator[str]:
    """`units` names the segments to print, by their first frames."""
    yield "=== begin forced alignment ==="
    yield f"-- {level} alignment --"
    yield " id: from  to    n_score    unit"
    yield " ----------------------------------------"
    for _, start, end, score in segments:
        if start in units and end > start:
            yield f"[{start:4d} {end - 1:4d}]  {score / (end - start):f}  {units[start]}"
    yield f"re-computed AM score: {sum(segment.score for segment in segments):f}"
    yield "=== end forced alignment ==="


def _graph_data(process: Process, nodes: list[GraphWord]) -> Iterator[str]:
    preceding: list[list[int]] = [[] for _ in nodes]
    for number, node in enumerate(nodes):
        for after in node.following:
            preceding[after].append(number)
    for number, (word, am_score, lm_score, following) in enumerate(nodes):
        fields = [f"{number}: [{word.start}..{word.end - 1}]"]
        for side, others in (("left", preceding[number]), ("right", following)):
            fields += [f"{side}={','.join(map(str, others))}"] * bool(others)
        yield " ".join(fields) + (
            f' lscore_tmp={lm_score:f} wid={word.word_id} name="{word.entry.text}"'
            f' lname="{process.class_of(word)}" AMavg={am_score / max(word.end - word.start, 1):f}'
            f" cmscore={word.confidence:f} graphcm={word.confidence:f}"
            f" headphone={word.entry.phones[0]} tailphone={word.entry.phones[-1]}"
        )


def _confusion(result: Result) -> Iterator[str]:
    notes = result.lattice.notes
    for slot in result.confusion_network().slots:
        if any(one.word for one in slot):
            first, *rest = (
                f"({notes.spell(one.word) if one.word else '-'}:{one.posterior:.3f})"
                for one in slot
            )
            yield f"{first}  {''.join(rest)}"
