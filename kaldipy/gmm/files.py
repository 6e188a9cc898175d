"""Kaldi's GMM model file (`final.mdl`): a transition model, then the mixtures."""

from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, Writer, read_object, write_object
from kaldipy.io.streams import Name


def read_model(name: Name) -> tuple[TransitionModel, AmDiagGmm]:
    """Read a model file, text or binary."""

    def read(reader: Reader) -> tuple[TransitionModel, AmDiagGmm]:
        transitions, gmm = TransitionModel.read(reader), AmDiagGmm.read(reader)
        if gmm.num_pdfs < transitions.num_pdfs:
            raise MismatchError(
                f"{reader.source}: the transition model uses {transitions.num_pdfs} pdfs, "
                f"but there are only {gmm.num_pdfs} mixtures"
            )
        return transitions, gmm

    return read_object(name, read)


def write_model(
    name: Name, transitions: TransitionModel, gmm: AmDiagGmm, *, binary: bool = True
) -> None:
    """Write a model file that Kaldi reads."""

    def write(writer: Writer) -> None:
        transitions.write(writer)
        gmm.write(writer)

    write_object(name, write, binary=binary)
