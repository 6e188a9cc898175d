"""Word-align and phone-align lattices, and print CTM."""

from kaldipy.cli._batch import convert_table, convert_to_text
from kaldipy.cli._framework import command
from kaldipy.cli._lattices import Speller
from kaldipy.cli.lattices._ctm import CtmOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.lattice.align import (
    WordAlignOptions,
    align_phones,
    align_words,
    align_words_by_lexicon,
)
from kaldipy.lattice.boundaries import read_align_lexicon, read_word_boundaries
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.paths import only_path
from kaldipy.lattice.timing import arc_spans
from kaldipy.options import option


@command
def lattice_align_words(
    word_boundaries: str,
    model: str,
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    options: WordAlignOptions,
    silence_label: int = option(0, "The word-id to give the arcs of pauses."),
) -> None:
    """Give each word an arc with exactly its frames. The phones must be marked by word position.

    lattice-align-words lang/phones/word_boundary.int final.mdl ark:lat.ark ark:aligned.ark
    """
    boundaries = read_word_boundaries(word_boundaries)
    transitions = read_object(model, TransitionModel.read)

    def align(_: str, lattice: Lattice) -> Lattice:
        return align_words(lattice, transitions, boundaries, options, silence_label=silence_label)

    convert_table(lattices, LATTICE, align, output, LATTICE)


@command
def lattice_align_words_lexicon(
    lexicon: str,
    model: str,
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    options: WordAlignOptions,
    output_if_empty: bool = option(False, "Pass on unchanged a lattice that cannot be aligned."),
) -> None:
    """Give each word an arc with exactly its frames, by matching its pronunciations.

    lattice-align-words-lexicon lang/phones/align_lexicon.int final.mdl ark:lat.ark ark:-
    """
    entries, transitions = read_align_lexicon(lexicon), read_object(model, TransitionModel.read)

    def align(_: str, lattice: Lattice) -> Lattice:
        try:
            return align_words_by_lexicon(lattice, transitions, entries, options)
        except LatticeError:
            if output_if_empty:
                return lattice
            raise

    convert_table(lattices, LATTICE, align, output, LATTICE)


@command
def lattice_align_phones(
    model: str,
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    replace_output_symbols: bool = option(False, "Label the arcs with phone-ids, not words."),
    reorder: bool = option(True, "Whether the graph was built with reordering, as is the default."),
) -> None:
    """Give each phone an arc with exactly its frames.

    lattice-1best | lattice-align-phones --replace-output-symbols final.mdl |
      nbest-to-ctm --words=phones.txt
    """
    transitions = read_object(model, TransitionModel.read)

    def align(_: str, lattice: Lattice) -> Lattice:
        return align_phones(lattice, transitions, relabel=replace_output_symbols, reorder=reorder)

    convert_table(lattices, LATTICE, align, output, LATTICE)


@command
def nbest_to_ctm(lattices: str = "ark:-", ctm: str = "", *, options: CtmOptions) -> None:
    """Print CTM, "key 1 start duration word", for aligned lattices of one path each.

    With no CTM file named, the words are printed as decode spelled them; otherwise as word-ids.

        lattice-1best | lattice-align-words word_boundary.int final.mdl | nbest-to-ctm
    """
    spell = Speller(options.words)

    def format_(key: str, lattice: Lattice) -> str:
        return options.lines(
            key, spell(lattice).notes, arc_spans(only_path(lattice)), spelled=not ctm
        )

    convert_to_text(lattices, LATTICE, format_, ctm)
