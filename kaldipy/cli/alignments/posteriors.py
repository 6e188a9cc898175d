"""Make, weight and convert posteriors over transition-ids."""

from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._phones import parse_phones
from kaldipy.hmm.posteriors import rescale, to_pdfs, to_phones, weight_silence
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import INT_VECTOR, POSTERIOR, Posterior
from kaldipy.io.serial import read_object
from kaldipy.options import option


@command
def ali_to_post(alignments: str, output: str) -> None:
    """Turn alignments into posteriors that give each frame's transition-id a weight of 1.

    ali-to-post ark:ali.1.gz ark:-
    """
    convert_table(
        alignments, INT_VECTOR, lambda _, ids: Posterior.from_alignment(ids), output, POSTERIOR
    )


@command
def copy_post(
    posteriors: str, output: str, *, scale: float = option(1.0, "Multiply by this.")
) -> None:
    """Copy posteriors, in text or binary."""
    convert_table(posteriors, POSTERIOR, lambda _, post: rescale(post, scale), output, POSTERIOR)


@command
def weight_silence_post(
    silence_weight: float,
    silence_phones: str,
    model: str,
    posteriors: str,
    output: str,
    *,
    distribute: bool = option(False, "Scale whole frames, by how much of each is silence."),
) -> None:
    """Scale the posteriors of silence phones, so that they count less in a transform.

    weight-silence-post 0.0 1:2:3 final.mdl ark:- ark:-
    """
    phones = parse_phones(silence_phones)
    transitions = read_object(model, TransitionModel.read)

    def weight(_: str, posterior: Posterior) -> Posterior:
        return weight_silence(transitions, posterior, phones, silence_weight, distribute=distribute)

    convert_table(posteriors, POSTERIOR, weight, output, POSTERIOR)


@command
def post_to_pdf_post(model: str, posteriors: str, output: str) -> None:
    """Sum posteriors over transition-ids into posteriors over pdf-ids."""
    transitions = read_object(model, TransitionModel.read)
    convert_table(posteriors, POSTERIOR, lambda _, p: to_pdfs(transitions, p), output, POSTERIOR)


@command
def post_to_phone_post(model: str, posteriors: str, output: str) -> None:
    """Sum posteriors over transition-ids into posteriors over phones."""
    transitions = read_object(model, TransitionModel.read)
    convert_table(posteriors, POSTERIOR, lambda _, p: to_phones(transitions, p), output, POSTERIOR)
