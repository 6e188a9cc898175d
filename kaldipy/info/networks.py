"""Describe nnet3 networks, i-vector extractors, and the folders of neural models."""

from pathlib import Path

from kaldipy.errors import UsageError
from kaldipy.graph.lookahead_files import is_lookahead, read_graph_words
from kaldipy.info.facts import Facts, front_end
from kaldipy.ivector.subspace import read_subspace
from kaldipy.model.nnet3.model import Nnet3Model
from kaldipy.nnet.nnet3.files import read_network
from kaldipy.options import format_options


def network(path: Path) -> Facts:
    """Describe a raw network, or that of an acoustic model."""
    found = read_network(path)
    return {
        "kind": "nnet3 network",
        "feature dimension": found.input_dim,
        "i-vector dimension": found.ivector_dim or "none",
        "outputs": found.output_dim,
        "parameters": found.num_parameters,
        "context": f"{found.left_context} frames before, {found.right_context} after"
        + ", and recurrent" * found.is_recurrent,
        "priors": "no" if found.priors is None else "yes",
    }


def extractor(path: Path) -> Facts:
    subspace = read_subspace(path)
    return {
        "kind": "i-vector extractor",
        "i-vector dimension": len(subspace.prior_mean),
        "Gaussians": len(subspace.quadratic),
    }


def model_folder(model: Nnet3Model) -> Facts:
    """Describe a model, and check that its parts fit. Of its graph, only the words are read."""
    model.unadapted()
    if config := model.feature_config:
        model.find_front_end()
    facts = network(Path(model.network_file)) | {
        "kind": f"{model.layout}: {'chain' if model.is_chain else 'nnet3'} network",
        "front end": front_end(config),
        "online CMVN": "yes" if model.online_cmvn else "no",
        "frame shift": f"{1000 * model.frame_shift:g} ms",
    }
    try:
        graph = model.graph_folder()
    except UsageError as error:
        facts["graph"] = f"none ({error})"
    else:
        kind = (
            "HCLr.fst and Gr.fst, composed while searching" if is_lookahead(graph) else "HCLG.fst"
        )
        facts |= {"graph": f"{graph}: {kind}", "word symbols": len(read_graph_words(graph))}
    facts["tree"] = "yes" if model.has_own_tree else "no"
    facts["rescoring"] = str(lms[1]) if (lms := model.rescoring_lms) else "none"
    decoding = format_options(model.decode_defaults).items()
    return facts | {"decoding": " ".join(f"{flag}={value}" for flag, value in decoding)}
