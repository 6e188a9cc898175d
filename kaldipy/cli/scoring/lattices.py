"""Score lattices against reference transcripts."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command
from kaldipy.cli._lattices import WORDS, Scales, Speller
from kaldipy.cli._transcripts import as_table, read_transcripts
from kaldipy.errors import MismatchError
from kaldipy.io.codecs import TOKEN
from kaldipy.io.streams import atomic_folder, write_text
from kaldipy.io.tables import read_table
from kaldipy.lattice.confidence import Calibration
from kaldipy.lattice.confusion import confusion_network
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from kaldipy.options import option, parse_value, require
from kaldipy.scoring.bootstrap import confidence_interval
from kaldipy.scoring.calibration import (
    Judged,
    fit_calibration,
    held_out_confidences,
    normalized_cross_entropy,
    roc_area,
)
from kaldipy.scoring.edits import ErrorCounts
from kaldipy.scoring.reports import confusion_report, speaker_report, utterance_report
from kaldipy.scoring.sweep import Scored, Setting, score_settings

_log = logging.getLogger(__name__)

_MAX_SETTINGS = 10_000
_IGNORE = option("", "Words to drop from the hypotheses, separated by spaces, such as '<UNK>'.")


@dataclass(frozen=True)
class _Grid:
    min_lmwt: int = option(7, "The smallest language model weight: 1 / acoustic scale.")
    max_lmwt: int = option(20, "The largest; the steps are 1.")
    penalties: str = option("0,0.5,1", "The word insertion penalties to try with each weight.")

    def settings(self) -> list[Setting]:
        fields = self.penalties.replace(",", " ").split()
        penalties = [parse_value(field, float, "a value of --penalties") for field in fields]
        weights = range(self.min_lmwt, self.max_lmwt + 1)
        require(
            self.min_lmwt >= 1 and 1 <= len(weights) * len(penalties) <= _MAX_SETTINGS,
            f"give 1 <= --min-lmwt <= --max-lmwt and --penalties; {_MAX_SETTINGS} pairs at most",
        )
        require(max(map(abs, penalties)) < 1e10, "a penalty is too large; usual ones are 0 to 1")
        return [Setting(weight, penalty) for penalty in penalties for weight in weights]


@command
def score_lattices(
    references: str,
    *lattices: str,
    grid: _Grid,
    words: str = WORDS,
    ignore: str = _IGNORE,
    mode: Literal["strict", "present", "all"] = option(
        "all", "A reference with no lattice is an error, is left out, or counts as deleted."
    ),
    cer: bool = option(False, "Count characters, without spaces, rather than words."),
    interval: bool = option(False, "Add the bootstrap's 95% interval to the line."),
    name: str = option("", "The system's name, to print after the counts."),
    output: str = option("", "A folder for wer, hyp.txt, sweep, per_utt, per_spk and confusions."),
    utt2spk: str = option("", "The speaker of each utterance, for per_spk."),
) -> None:
    """Find the language model weight and word penalty with the lowest error rate, and print it.

    LATTICES are archives or rspecifiers, by default standard input. They are read once.

        score-lattices --ignore='<UNK>' --output=scoring data/dev/text lat.*.gz
    """
    settings, said, metric = grid.settings(), read_transcripts(references), "CER" if cer else "WER"
    speakers = dict(read_table(as_table(utt2spk), TOKEN)) if utt2spk else {}

    def score(key: str, lattice: Lattice) -> list[Scored]:
        return score_settings(lattice, said[key], settings, ignore=ignore.split(), cer=cer)

    results = {key: score(key, lattice) for key, lattice in _referenced(lattices, said, words)}
    if absent := [key for key in said if key not in results]:
        problem = f"{len(absent)} of the references have no lattice, such as {absent[0]}"
        require(mode != "strict", f"{problem}; use --mode=present or --mode=all")
        _log.warning(
            "%s; they %s", problem, "count as deleted" if mode == "all" else "are left out"
        )
        results |= {key: score(key, Lattice.from_arcs([])) for key in absent if mode == "all"}
    totals = [sum((each.counts for each in row), ErrorCounts()) for row in zip(*results.values())]
    choice = min(range(len(settings)), key=lambda index: totals[index].errors)
    best = {key: results[key][choice] for key in said if key in results}
    parts = [totals[choice].line(metric), "[PARTIAL]" * bool(absent), name, str(settings[choice])]
    if interval:
        _, low, high = confidence_interval([each.counts for each in best.values()])
        parts.append(f"95%=[{low:.2f},{high:.2f}]")
    summary = " ".join(filter(None, parts))
    if output:
        sweep = [f"{total.line(metric)} {setting}\n" for total, setting in zip(totals, settings)]
        _write_reports(output, best, speakers, metric, wer=summary + "\n", sweep="".join(sweep))
    print(summary)


@command
def score_confidences(
    references: str,
    *lattices: str,
    scales: Scales,
    words: str = WORDS,
    ignore: str = _IGNORE,
    utt2spk: str = option("", "The speaker of each utterance, to check a fit on other speakers."),
) -> None:
    """Measure the confidences of the best paths' words, and fit a calibration to them.

    It prints normalised cross-entropy (above 0 is useful) and the area under the ROC curve for raw
    posteriors, for the default calibration and, with --utt2spk, for fits to the other speakers.
    The last line is the fit to all the data, for lattice-to-ctm-conf.

        score-confidences --utt2spk=data/dev/utt2spk data/dev/text lat.*.gz
    """
    said, judged = read_transcripts(references), {}
    for key, lattice in _referenced(lattices, said, words):
        if not lattice.is_empty:
            chosen = confusion_network(lattice, scales.of(lattice), minimize_risk=False).chosen
            pairs = [
                (lattice.notes.spell(each.word), each.posterior) for each in chosen if each.word
            ]
            kept = [pair for pair in pairs if pair[0] not in ignore.split()]
            judged[key] = Judged.against(said[key], [w for w, _ in kept], [p for _, p in kept])
    utterances = list(judged.values())
    correct = np.array([right for each in utterances for right in each.correct], bool)
    rows = {
        "posteriors": np.array([p for each in utterances for p in each.posteriors]),
        "default": np.array([c for each in utterances for c in Calibration()(each.posteriors)]),
    }
    if utt2spk:
        listed = dict(read_table(as_table(utt2spk), TOKEN))
        speakers = {key: listed.get(key, key) for key in judged}
        require(len(set(speakers.values())) > 1, "--utt2spk needs lattices of two speakers or more")
        rows["held-out"] = held_out_confidences(judged, speakers)
    for name, values in rows.items():
        nce, area = normalized_cross_entropy(values, correct), roc_area(values, correct)
        print(f"NCE {nce:.3f} ROC {area:.3f} [ {correct.sum()} / {len(correct)} right ] {name}")
    print("--calibration=" + ",".join(f"{number:.3f}" for number in fit_calibration(utterances)))


def _write_reports(
    output: str, best: dict[str, Scored], speakers: dict[str, str], metric: str, **texts: str
) -> None:
    texts["hyp.txt"] = "".join(" ".join([key, *each.words]) + "\n" for key, each in best.items())
    texts["per_utt"] = utterance_report(best, metric)
    texts["per_spk"] = speaker_report(best, speakers, metric)
    texts["confusions"] = confusion_report(best)
    with atomic_folder(output) as folder:
        for name, text in texts.items():
            write_text(folder / name, text)


def _referenced(
    tables: tuple[str, ...], said: dict[str, list[str]], words: str
) -> Iterator[tuple[str, Lattice]]:
    """Stream the lattices that have a reference, with their spellings."""
    batch, spell = Batch(), Speller(words)
    numbered = all(word.isdecimal() for sentence in said.values() for word in sentence)

    def checked(key: str, lattice: Lattice) -> Lattice:
        if key not in said:
            raise MismatchError("it has no reference")
        return lattice

    for table in tables or ["-"]:
        for key, lattice in batch.map(checked, batch.read(as_table(table), LATTICE)):
            require(
                bool(words or numbered or lattice.notes.words or lattice.is_empty),
                f"{table}: the lattices carry no spellings; give --words=words.txt",
            )
            yield key, spell(lattice)
    batch.finish()
