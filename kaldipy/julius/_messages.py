"""The messages of module mode. Each ends in a line with only a full stop."""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from xml.sax.saxutils import escape

from kaldipy.julius._process import Process, ProcessResult
from kaldipy.twopass.results import Sentence, SentenceWord

_REASONS = {
    "short": "too short input",
    "long": "too long input",
    "power": "by power",
    "sound": "by GMM",
    "silence": "result has pause words only",
    "terminated": "input terminated by request",
}
_NOT_XML = re.compile("[\0-\x1f\x85\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def escaped(text: object) -> str:
    """Make text safe in XML, and keep it on one line."""
    return escape(_NOT_XML.sub(" ", str(text)), {'"': "&quot;", "'": "&apos;"})


def message(*lines: str) -> str:
    return "".join(f"{line}\n" for line in (*lines, "."))


def tag(element: str, /, **attributes: object) -> str:
    """Give an opening tag. Attributes are in capitals, and those that are None are left out."""
    given = ((key, value) for key, value in attributes.items() if value is not None)
    return f"<{element}" + "".join(f' {k.upper()}="{escaped(v)}"' for k, v in given) + ">"


def empty(element: str, /, **attributes: object) -> str:
    return tag(element, **attributes)[:-1] + "/>"


def notice(element: str, /, **attributes: object) -> str:
    """Give a message of one empty element."""
    return message(empty(element, **attributes))


def input_status(status: str) -> str:
    return notice("INPUT", status=status, time=int(time.time()))


def process_status(process: Process) -> str:
    return notice(
        "SR",
        id=process.number,
        name=process.name,
        lmtype="PROB" if process.kind == "NGRAM" else "DFA",
        lmvar=process.kind,
        live="ACTIVE" if process.active else "INACTIVE",
    )


def process_list(info: str, processes: Iterable[Process]) -> str:
    """Julius ends a message after each process, inside the list, and clients expect that."""
    inner = "".join(map(process_status, processes))
    return f"{tag('RECOGPROCESS', info=info)}\n{inner}{message('</RECOGPROCESS>')}"


def grammar_list(process: Process) -> str:
    lines = []
    for one in process.grammars:
        size = _size(one.num_words, len(one.grammar.categories), one.num_nodes)
        state = "active" if one.active else "inactive"
        lines.append(f'  #{one.number:2d}: [{state:<11}] {size} "{escaped(one.name)}"')
    if active := [one for one in process.grammars if one.active and one.num_nodes]:
        sizes = ((one.num_words, len(one.grammar.categories), one.num_nodes) for one in active)
        lines.append(f"  Global:            {_size(*map(sum, zip(*sizes)))}")
    return message("<GRAMINFO>", *lines, "</GRAMINFO>")


def _size(words: int, categories: int, nodes: int) -> str:
    return f"{words:4d} words" + f", {categories:3d} categories, {nodes:4d} nodes" * bool(nodes)


class ResultMessages:
    """Results with the fields that `outcode` asks for: capitals for pass 2, the rest for pass 1.

    With `named`, each says which search it is from.
    """

    def __init__(self, outcode: str, *, named: bool, separate: bool) -> None:
        self._first = "".join(filter(str.islower, outcode)).upper()
        self._final = "".join(filter(str.isupper, outcode))
        self._named, self._separate = named, separate

    def partial(self, process: Process, sentence: Sentence, frame: int) -> str:
        return self._first_pass("PHYPO", process, sentence, frame=frame, time=int(time.time()))

    def first_pass(self, outcome: ProcessResult) -> str:
        if outcome.first_pass is None:
            return ""
        return self._first_pass("SHYPO", outcome.process, outcome.first_pass)

    def final(self, outcome: ProcessResult) -> str:
        process, source = outcome.process, self._source(outcome.process)
        if outcome.failure == "search":
            return notice("RECOGFAIL", **source)
        if outcome.failure:
            return notice("REJECTED", reason=_REASONS[outcome.failure], **source)
        if not self._final:
            return ""
        lines = [
            line
            for rank, (_, sentence) in enumerate(outcome.hypotheses, 1)
            for line in self._hypothesis(process, sentence, rank)
        ]
        return message(tag("RECOGOUT", **source), *lines, "</RECOGOUT>") + self._graph(outcome)

    def _source(self, process: Process) -> dict[str, str]:
        return {"id": f"SR{process.number:02d}", "name": process.name} if self._named else {}

    def _first_pass(self, element: str, process: Process, sentence: Sentence, **more: int) -> str:
        if not self._first:
            return ""
        score = f"{sentence.score:f}" if "S" in self._first else None
        fields = (_word(process, word, self._first) for word in process.shown(sentence))
        return message(
            tag("RECOGOUT", **self._source(process)),
            "  " + tag(element, PASS=1, score=score, **more),
            *(f"    {empty('WHYPO', **one)}" for one in fields),
            f"  </{element}>",
            "</RECOGOUT>",
        )

    def _hypothesis(self, process: Process, sentence: Sentence, rank: int) -> Iterator[str]:
        scores = {"score": f"{sentence.score:f}"} if "S" in self._final else {}
        if scores and self._separate and process.kind == "NGRAM":
            scores |= {"amscore": f"{sentence.am_score:f}", "lmscore": f"{sentence.lm_score:f}"}
        yield "  " + tag("SHYPO", rank=rank, **scores, gram=sentence.grammar)
        for word in process.shown(sentence):
            fields = _word(process, word, self._final)
            if "C" in self._final:
                fields["cm"] = f"{word.confidence or 0:5.3f}"
            if process.section.get("-walign"):
                fields |= {"beginframe": word.start, "endframe": word.end - 1}
            yield f"    {empty('WHYPO', **fields)}"
        yield "  </SHYPO>"

    def _graph(self, outcome: ProcessResult) -> str:
        if not (nodes := outcome.graph):
            return ""
        process, lines = outcome.process, []
        for number, (word, *_) in enumerate(nodes):
            fields = _word(process, word, self._final)
            lines.append(empty("NODE", gid=number, **fields, begin=word.start, end=word.end - 1))
        for number, node in enumerate(nodes):
            lines += [empty("ARC", FROM=number, to=after) for after in node.following]
        sizes = {"nodenum": len(nodes), "arcnum": len(lines) - len(nodes)}
        opening = tag("GRAPHOUT", **self._source(process), **sizes)
        return message(opening, *(f"    {line}" for line in lines), "</GRAPHOUT>")


def _word(process: Process, word: SentenceWord, letters: Sequence[str]) -> dict[str, object]:
    fields = {
        "W": ("word", word.entry.text),
        "L": ("classid", process.class_of(word)),
        "P": ("phone", process.phones_of(word)),
    }
    return dict(field for letter, field in fields.items() if letter in letters)
