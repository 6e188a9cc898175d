"""Minimum Bayes risk decoding, confusion networks and word confidences."""

import logging
import math
import sys
from contextlib import nullcontext

from kaldipy.cli._batch import Batch, convert_to_text, write_only
from kaldipy.cli._framework import command
from kaldipy.cli._lattices import WORDS, Scales, Speller
from kaldipy.cli.lattices._ctm import CtmOptions
from kaldipy.io.codecs import FLOAT, INT_VECTOR, POSTERIOR, TOKENS, Posterior
from kaldipy.io.serial import Writer
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.lattice.confidence import Calibration, calibrated
from kaldipy.lattice.confusion import ConfusionNetwork, confusion_network
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from kaldipy.options import option, parse_value, require

_log = logging.getLogger(__name__)


def _write_times(writer: Writer, times: list[tuple[float, float]]) -> None:
    if writer.binary:
        writer.int32(len(times))
    for number, (start, end) in enumerate(times):
        writer.text("; " * bool(number))
        writer.real(start)
        writer.real(end)
    writer.text("\n")


_TIMES = write_only("times", _write_times)


@command
def lattice_mbr_decode(
    lattices: str = "ark:-",
    transcripts: str = "",
    risks: str = "",
    networks: str = "",
    times: str = "",
    *,
    scales: Scales,
    word_symbol_table: str = WORDS,
    one_best_times: bool = option(False, "Write the times of the words, not of the slots."),
) -> None:
    """Minimum Bayes risk decoding: find the words with the fewest expected errors.

    With no outputs named, it prints "utterance-id WORDS..." lines. Otherwise it writes word-ids,
    expected errors, confusion networks (as posteriors over word-ids) and times in frames.

        lattice-mbr-decode --acoustic-scale=0.07 ark:lat.ark ark,t:words.int '' ark,t:sausages
    """
    batch, spell = Batch(), Speller(word_symbol_table)

    def decode(_: str, lattice: Lattice) -> tuple[ConfusionNetwork, list[str]]:
        network = confusion_network(lattice, scales.of(lattice))
        return network, list(map(spell(lattice).notes.spell, network.words))

    with (
        TableWriter(
            "" if transcripts or risks or networks or times else "ark,t:-", TOKENS
        ) as printed,
        TableWriter(transcripts, INT_VECTOR) as word_writer,
        TableWriter(risks, FLOAT) as risk_writer,
        TableWriter(networks, POSTERIOR) as network_writer,
        TableWriter(times, _TIMES) as time_writer,
    ):
        for key, (network, spelled) in batch.map(decode, batch.read(lattices, LATTICE)):
            printed.write(key, spelled)
            word_writer.write(key, network.words)
            risk_writer.write(key, network.risk)
            slots = [[(each.word, each.posterior) for each in slot] for slot in network.slots]
            network_writer.write(key, Posterior.from_lists(slots))
            of_words = [(each.start, each.end) for each in network.timed()]
            time_writer.write(key, of_words if one_best_times else network.slot_times())
            if word_symbol_table and not printed:
                print(key, *spelled, file=sys.stderr)
        batch.finish()


@command
def lattice_to_ctm_conf(
    lattices: str = "ark:-",
    *outputs: str,
    scales: Scales,
    options: CtmOptions,
    decode_mbr: bool = option(True, "Minimise the expected errors; false keeps the best path."),
    confidence_digits: int = option(2, "Decimal places of confidences."),
    calibration: str = option(
        "none", "'none' prints posteriors; or 'default', or the numbers from score-confidences."
    ),
) -> None:
    """Print CTM with confidences, "key 1 start duration word confidence", for aligned lattices.

    OUTPUTS is a CTM file, optionally after a table of word-ids to start from in place of the best
    path. With neither, the words are printed as decode spelled them.

        decode | lattice-align-words word_boundary.int final.mdl |
          lattice-to-ctm-conf --calibration=default
    """
    require(len(outputs) <= 2, "initial word times are not supported; leave that argument out")
    require(0 <= confidence_digits <= 20, "--confidence-digits must be from 0 to 20")
    spell, mapping = Speller(options.words), _parse_calibration(calibration)
    with TableLookup(outputs[0], INT_VECTOR) if outputs[1:] else nullcontext() as given:

        def format_(key: str, lattice: Lattice) -> str:
            network = confusion_network(
                lattice,
                scales.of(lattice),
                hypothesis=None if given is None else given[key].tolist(),
                minimize_risk=decode_mbr,
            )
            _log.debug("%s: %g errors are expected", key, network.risk)
            spans = [
                (word, start, end, f"{confidence:.{confidence_digits}f}")
                for word, confidence, start, end in calibrated(
                    network, mapping, keep_empty=options.print_silence
                )
            ]
            return options.lines(key, spell(lattice).notes, spans, spelled=not outputs)

        convert_to_text(lattices, LATTICE, format_, outputs[-1] if outputs else "-")


def _parse_calibration(text: str) -> Calibration | None:
    if text in ("none", "default"):
        return Calibration() if text == "default" else None
    numbers = [parse_value(field, float, "--calibration") for field in text.split(",")]
    require(
        len(numbers) == len(Calibration()) and math.isfinite(sum(numbers)),
        f"--calibration takes none, default, or {len(Calibration())} numbers with commas between",
    )
    return Calibration(*numbers)
