"""Kaldi's nnet3 files: a raw network, or ``final.mdl`` with transitions before and priors after."""

from kaldipy.errors import MismatchError
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.streams import Name
from kaldipy.nnet.nnet3.network import Nnet3Network


def read_model(name: Name) -> tuple[TransitionModel, Nnet3Network]:
    """Read an acoustic model, text or binary."""

    def read(reader: Reader) -> tuple[TransitionModel, Nnet3Network]:
        if is_nnet3(reader):
            raise reader.error("this is a raw network, without transitions; give a final.mdl")
        transitions, network = _read_parts(reader)
        if network.output_dim != transitions.num_pdfs:
            raise MismatchError(
                f"{reader.source}: the transition model uses {transitions.num_pdfs} pdfs, but the "
                f"network has {network.output_dim} outputs; take both from one training run"
            )
        return transitions, network

    return read_object(name, read)


def read_network(name: Name) -> Nnet3Network:
    """Read a raw network, or that of an acoustic model."""
    return read_object(name, lambda r: Nnet3Network(r) if is_nnet3(r) else _read_parts(r)[1])


def is_nnet3(reader: Reader) -> bool:
    """Say whether a network comes next."""
    return reader.peek_token() == "<Nnet3>"


def _read_parts(reader: Reader) -> tuple[TransitionModel, Nnet3Network]:
    transitions = TransitionModel.read(reader)
    if not is_nnet3(reader):
        raise reader.error("this model has no nnet3 network; `kaldipy info` says what it is")
    return transitions, Nnet3Network.read_acoustic(reader)
