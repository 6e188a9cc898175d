"""HTK's HMM definition files, with Julius's ``<SID>`` and HTS's ``~p`` and multi-space streams."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError
from kaldipy.io.htk import ParameterKind
from kaldipy.model.htk._scanner import END, Scanner
from kaldipy.model.htk.model import (
    MAX_COUNT,
    MAX_STATES,
    MAX_STREAMS,
    Gaussian,
    Hmm,
    HmmSet,
    Mixture,
    State,
)

_UNSUPPORTED = {
    "full covariances": "<FULLC> <LLTC> <XFORMC> <INVCOVAR> <LLTCOVAR> <XFORM> ~i ~c ~x",
    "discrete distributions": "<DPROB> <DISCRETE>",
    "feature or adaptation transforms": "<INPUTXFORM> <PARENTXFORM> ~j ~a ~f ~g ~y",
}
# Durations play no part in recognition, in HTK either.
_NO_EFFECT = ("<DIAGC>", "<INVDIAGC>", "<NULLD>", "<POISSOND>", "<GAMMAD>", "<RELD>", "<GEND>")
_SKIPPED_MACROS = ("~r", "~b")  # regression classes, for adaptation
_ONE = np.ones(1, np.float32)


def parse_hmmdefs(files: Iterable[tuple[str, bytes]]) -> HmmSet:
    """Parse files, given as their names and contents. Later ones may use earlier ones' macros."""
    parser, sources = _Parser(), []
    for source, data in files:
        sources.append(source)
        with np.errstate(over="ignore"):
            parser.parse(Scanner(data, source))
    return parser.finish(", ".join(sources))


class _Parser:
    """A recursive descent. Each method starts on its part's first tag, and ends past its last."""

    words: Scanner

    def __init__(self) -> None:
        self.kind: ParameterKind | None = None
        self.vector_size = 0
        self.stream_sizes: tuple[int, ...] = ()
        self.gaussians: list[Gaussian] = []
        self.states: list[State] = []
        self.state_ids: list[int] = []
        self.matrices: list[Floats] = []
        self.codebooks: dict[tuple[str, int], tuple[tuple[int, ...], list[int]]] = {}
        self.parts: dict[str, Callable[[], Any]] = {
            "~u": lambda: self.vector("<MEAN>"),
            "~v": lambda: self.vector("<VARIANCE>"),
            "~w": lambda: self.vector("<SWEIGHTS>"),
            "~d": lambda: self.vector("<DURATION>"),
            "~m": self.gaussian,
            "~p": self.mixture,
            "~s": self.state,
            "~t": self.matrix,
            "~h": self.hmm,
        }
        self.macros: dict[str, dict[str, Any]] = {letter: {} for letter in self.parts}

    def parse(self, words: Scanner) -> None:
        self.words = words
        while (tag := words.tag) != END:
            if tag == "~o":
                words.advance()
                self.options()
            elif tag == "<BEGINHMM>":  # a file of one HMM, which is named after the file
                self.define("~h", Path(words.source).name)
            elif tag in self.parts:
                name = words.name()
                words.advance()
                self.define(tag, name)
            elif tag in _SKIPPED_MACROS:
                words.skip_macro()
            else:
                raise self.unexpected('a macro such as ~o or ~h "name"')

    def finish(self, source: str) -> HmmSet:
        states, hmms = self.states, self.macros["~h"]
        if max(self.state_ids, default=-1) >= 0:
            if sorted(self.state_ids) != list(range(len(states))):
                raise FormatError(
                    f"{source}: the <SID> tags must give each of the {len(states)} states its own "
                    f"number from 0 to {len(states) - 1}"
                )
            states = [states[place] for place in np.argsort(self.state_ids)]
            hmms = {
                name: Hmm(tuple(self.state_ids[place] for place in hmm.states), hmm.matrix)
                for name, hmm in hmms.items()
            }
        if hmms and self.kind is None:
            raise FormatError(f"{source}: the kind of features is not given; add it to ~o")
        kind = self.kind or ParameterKind("USER")
        return HmmSet(
            kind, self.stream_sizes, self.gaussians, states, self.matrices, hmms, source=source
        )

    def unexpected(self, wanted: str) -> FormatError:
        tag = self.words.tag
        for feature, tags in _UNSUPPORTED.items():
            if tag in tags.split():
                return self.words.error(
                    f"{tag}: {feature} are not supported, only diagonal Gaussians"
                )
        return self.words.error(f"expected {wanted}, found {tag}")

    def expect(self, tag: str) -> None:
        if self.words.tag != tag:
            raise self.unexpected(tag)

    def define(self, letter: str, name: str) -> None:
        if name in self.macros[letter]:
            raise self.words.error(f'{letter} "{name}" is defined twice; remove one')
        self.macros[letter][name] = value = self.parts[letter]()
        if letter == "~s":
            self.states[value] = self.states[value]._replace(name=name)

    def part(self, letter: str) -> Any:
        """Read a part, written out or as the name of a macro."""
        words = self.words
        if words.tag != letter:
            return self.parts[letter]()
        if (name := words.name()) not in self.macros[letter]:
            raise words.error(f'{letter} "{name}" is not defined; give the file of macros first')
        words.advance()
        return self.macros[letter][name]

    def number(self, tag: str, least: int, most: int) -> int | None:
        """Read a tag with one number, if it comes next."""
        if self.words.tag != tag:
            return None
        value = self.words.count(least, most)
        self.words.advance()
        return value

    def options(self) -> None:
        words = self.words
        before = self.stream_sizes
        while (tag := words.tag).startswith("<") and tag not in (
            "<BEGINHMM>",
            "<NUMSTATES>",
            "<STATE>",
        ):
            if tag == "<VECSIZE>":
                self.vector_size = words.count(1, MAX_COUNT)
            elif tag in ("<STREAMINFO>", "<MSDINFO>"):  # an MSD stream shows in its short means
                least = int(tag == "<STREAMINFO>")
                sizes = [words.count(least, MAX_COUNT) for _ in range(words.count(1, MAX_STREAMS))]
                self.stream_sizes = tuple(sizes) if least else self.stream_sizes
            elif tag == "<HMMSETID>":
                words.name()
            elif tag not in _NO_EFFECT:
                self.kind = self.parameter_kind()
            words.advance()
        if self.vector_size and not self.stream_sizes:
            self.stream_sizes = (self.vector_size,)
        if self.vector_size not in (0, sum(self.stream_sizes)) or before not in (
            (),
            self.stream_sizes,
        ):
            raise words.error("<VECSIZE> and <STREAMINFO> disagree, or differ from earlier ones")

    def parameter_kind(self) -> ParameterKind:
        try:
            kind = ParameterKind.parse(self.words.tag[1:-1])
        except FormatError:
            kind = None
        if kind is None or kind.base == "DISCRETE":
            raise self.unexpected("an option such as <VECSIZE> or <MFCC_0_D_A>")
        return ParameterKind(kind.base, kind.qualifiers - set("CK"))

    def vector(self, tag: str) -> Floats:
        self.expect(tag)
        return self.words.reals(self.words.count(0, MAX_COUNT))

    def matrix(self) -> int:
        self.expect("<TRANSP>")
        size = self.words.count(3, MAX_STATES)
        self.matrices.append(self.words.reals(size * size).reshape(size, size))
        return len(self.matrices) - 1

    def gaussian(self) -> int:
        self.number("<RCLASS>", 0, MAX_COUNT)
        self.gaussians.append(Gaussian(self.part("~u"), self.part("~v")))
        if self.words.tag == "<GCONST>":  # it follows from the variance
            self.words.reals(1)
        return len(self.gaussians) - 1

    def mixture(self, size: int = 1) -> Mixture:
        words = self.words
        self.number("<STREAM>", 1, MAX_STREAMS)
        size = self.number("<NUMMIXES>", 1, MAX_COUNT) or size
        if words.tag == "<TMIX>":
            name = words.name()
            members, places = self.codebook(name, size)
            return Mixture(members, words.repeated_reals(size)[places], name)
        if words.tag != "<MIXTURE>":
            return Mixture((self.part("~m"),), _ONE)
        weights, gaussians = [], []
        while words.tag == "<MIXTURE>":  # HTK leaves out components whose weight has vanished
            words.count(1, size)
            weights.append(words.reals(1))
            gaussians.append(self.part("~m"))
        return Mixture(tuple(gaussians), np.concatenate(weights))

    def codebook(self, name: str, size: int) -> tuple[tuple[int, ...], list[int]]:
        """The Gaussians NAME1, NAME2… that exist, and the place of each among the weights."""
        if (name, size) not in self.codebooks:
            known = self.macros["~m"]
            places = [place for place in range(size) if f"{name}{place + 1}" in known]
            if not places:
                raise self.words.error(
                    f'the codebook has no ~m "{name}1"; define its Gaussians first'
                )
            self.codebooks[name, size] = tuple(known[f"{name}{p + 1}"] for p in places), places
        return self.codebooks[name, size]

    def state(self) -> int:
        words, count = self.words, len(self.stream_sizes)
        if not count:
            raise words.error("<VECSIZE> is not known yet; give the file with ~o first")
        state_id = self.number("<SID>", 0, 2**31 - 1)
        sizes, weights = [1] * count, [1.0] * count
        if words.tag == "<NUMMIXES>":
            sizes = [words.count(1, MAX_COUNT) for _ in range(count)]
            words.advance()
        if words.tag in ("<SWEIGHTS>", "~w") and len(weights := self.part("~w").tolist()) != count:
            raise words.error(f"there are {len(weights)} stream weights for {count} streams")
        mixtures = {}
        for place in range(count):
            stream = (self.number("<STREAM>", 1, count) or place + 1) - 1
            mixtures[stream] = self.part("~p") if words.tag == "~p" else self.mixture(sizes[stream])
        if len(mixtures) < count:
            raise words.error(f"a state lacks one of its {count} streams")
        self.duration()
        self.states.append(State(tuple(mixtures[s] for s in range(count)), tuple(weights)))
        self.state_ids.append(-1 if state_id is None else state_id)
        return len(self.states) - 1

    def duration(self) -> None:
        if self.words.tag in ("<DURATION>", "~d"):
            self.part("~d")

    def hmm(self) -> Hmm:
        words = self.words
        self.expect("<BEGINHMM>")
        words.advance()
        self.options()
        self.expect("<NUMSTATES>")
        size = self.number("<NUMSTATES>", 3, MAX_STATES) or 0
        self.options()
        states = {}
        while number := self.number("<STATE>", 2, size - 1):
            states[number] = self.part("~s")
        if len(states) < size - 2:
            raise self.unexpected(f"<STATE> {min(set(range(2, size)) - set(states))}")
        matrix = self.part("~t")
        self.duration()
        self.expect("<ENDHMM>")
        words.advance()
        return Hmm(tuple(states[number] for number in range(2, size)), matrix)
