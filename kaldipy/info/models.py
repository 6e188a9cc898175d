"""Describe acoustic models and their parts."""

from pathlib import Path

from kaldipy.gmm.estimation import ModelStats
from kaldipy.gmm.full import AmFullGmm, FullGmm
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.hmm.topology import Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.info import networks
from kaldipy.info.facts import Facts, some, span
from kaldipy.io.serial import Reader, read_object
from kaldipy.model.htk.files import read_hmms
from kaldipy.model.htk.model import central_phone
from kaldipy.sgmm.files import read_sgmm_model
from kaldipy.tree.context import ContextDependency


def kaldi_model(path: Path) -> Facts:
    """Describe a transition model and whatever follows it."""

    def read(reader: Reader) -> Facts:
        transitions = TransitionModel.read(reader)
        shared: Facts = {
            "kind": "",
            "phone-ids": len(transitions.topology.phones),
            "pdfs": transitions.num_pdfs,
            "transition-ids": transitions.num_transition_ids,
        }
        rest = reader.stream.read()
        return shared | _densities(path, rest, binary=reader.binary)

    return read_object(path, read)


def _densities(path: Path, data: bytes, *, binary: bool) -> Facts:
    token = b"".join(data[:200].split()[:1]).decode(errors="replace")
    reader = Reader.from_bytes(b"\0B" * binary + data, str(path))
    if not token:
        return {"kind": "transition model"}
    if token == "<Nnet3>":
        return networks.network(path) | {"kind": "nnet3 acoustic model"}
    if token == "<SGMM>":
        sgmm = read_sgmm_model(path)[1]
        return {
            "kind": "SGMM acoustic model",
            "feature dimension": sgmm.dim,
            "shared Gaussians": sgmm.num_gaussians,
            "sub-states": sgmm.num_substates,
            "phone dimension": sgmm.phone_dim,
            "speaker dimension": sgmm.speaker_dim,
        }
    if b"<AmFullGMM>" in data[:200]:
        return _mixtures("full-covariance GMM acoustic model", AmFullGmm.read(reader).gaussians)
    if token == "<DIMENSION>":
        return _mixtures("GMM acoustic model", AmDiagGmm.read(reader))
    if token == "<HtkHmms>":
        return {"kind": "acoustic model converted from HTK"}
    return {"kind": f"acoustic model of a kind that kaldipy cannot run ({token[:30]!r})"}


def _mixtures(kind: str, gmm: AmDiagGmm | FullGmm) -> Facts:
    return {"kind": kind, "feature dimension": gmm.dim, "Gaussians": gmm.num_gaussians}


def diagonal_ubm(path: Path) -> Facts:
    return _mixtures("diagonal GMM (UBM)", read_object(path, AmDiagGmm.read_mixture))


def full_ubm(path: Path) -> Facts:
    return _mixtures("full-covariance GMM (UBM)", read_object(path, FullGmm.read))


def statistics(path: Path) -> Facts:
    counts = read_object(path, ModelStats.read).transitions
    return {
        "kind": "GMM training statistics",
        "transition-ids": len(counts) - 1,
        "frames": round(counts.sum()),
    }


def tree(path: Path) -> Facts:
    found = read_object(path, ContextDependency.read)
    return {
        "kind": "decision tree",
        "pdfs": found.num_pdfs,
        "context width": found.context_width,
        "central position": found.central_position,
    }


def topology(path: Path) -> Facts:
    found = read_object(path, Topology.read)
    return {
        "kind": "HMM topology",
        "phones": len(found.phones),
        "distinct HMMs": len(found.hmms),
        "emitting states": span(sum(state.emits for state in hmm) for hmm in found.hmms),
    }


def htk_model(path: Path) -> Facts:
    hmms = read_hmms(path)
    phones = sorted(set(map(central_phone, hmms.hmms)))
    return {
        "kind": "HTK acoustic model" + ", with tied mixtures" * hmms.is_tied,
        "features": str(hmms.kind),
        "feature dimension": " + ".join(map(str, hmms.stream_sizes)),
        "HMMs": len(hmms.hmms),
        "phones": f"{len(phones)} ({some(phones)})",
        "states": len(hmms.states),
        "Gaussians": len(hmms.gaussians),
    }
