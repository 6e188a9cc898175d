"""The two-pass search with all that it can tell, and the state scores that it searches."""

import json
from pathlib import Path
from typing import Literal

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command
from kaldipy.cli._given import given_fields, refuse_given
from kaldipy.cli._utterances import Load, utterances
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.io.tables import TableWriter
from kaldipy.model.htk.options import HtkFiles, ScoringOptions
from kaldipy.options import option, require
from kaldipy.search.two_pass_flags import TwoPassFlags


@command
def decode_two_pass(
    *inputs: str,
    model: str = option("", "An hmmdefs file, a binary HMM or a model folder."),
    input: Literal["audio", "features", "outprob"] = option(
        "audio", "The latter two are HTK parameter files or a table; outprob is log10 scores."
    ),
    json_: bool = option(False, "Print a JSON line for each utterance, with times and scores."),
    align: str = option("", "Add alignments to the JSON: any of word,phone,state."),
    confusion_network: bool = option(False, "Add the confusion network to the JSON."),
    write_lattices: str = option("", "Wspecifier for the word graphs."),
    num_threads: int = option(1, "Utterances to decode at once; 0 for one per core."),
    flags: TwoPassFlags,
    front_end: HtkOptions,
) -> None:
    """Recognise files with Julius's two-pass search, and print the best or N-best sentences.

    It needs no graph. The front end's flags are for HTK models.

        decode-two-pass --model=hmmdefs --hmm-list=tiedlist --dictionary=dict --lm=lm.arpa a.wav
        decode-two-pass --model=ptm.binhmm --hmm-list=logicalTri --grammar=fruit --align=word a.wav
    """
    from kaldipy.decodable import Decodable, MatrixDecodable
    from kaldipy.export.two_pass import describe, parse_levels
    from kaldipy.lattice.core import Lattice
    from kaldipy.lattice.files import LATTICE
    from kaldipy.model.base import Model
    from kaldipy.model.htk.outprob import from_outprob
    from kaldipy.search.two_pass import TwoPassSearch

    levels = parse_levels(align)
    if input != "audio":
        refuse_given(front_end, "only for --input=audio")
    require(
        input != "outprob" or flags.scoring == ScoringOptions(),
        "outside scores leave no Gaussians to prune",
    )
    opened = Model.open(model, front_end=given_fields(front_end), **flags.model_options)
    search, speaker = TwoPassSearch.open(opened, flags), opened.new_speaker()

    def score(frames: Floats) -> Decodable:
        if input == "outprob":
            return MatrixDecodable(from_outprob(frames, opened.num_pdfs))
        return speaker.score(frames)

    def recognize(key: str, load: Load) -> tuple[list[str], Lattice | None]:
        result = search.recognize(score(load()), key=key)
        if json_ or levels or confusion_network:
            report = describe(result, search.notes, levels, confusion_network)
            lines = [json.dumps({"key": key, **report}, ensure_ascii=False)]
        elif flags.search.nbest > 1:
            lines = [f"{key}-{n} {each.text}" for n, each in enumerate(result.sentences, 1)]
        else:
            lines = [f"{key} {result.sentences[0].text}"]
        return lines, search.lattice(result) if write_lattices else None

    batch = Batch()
    entries = utterances(inputs, input, batch, opened.feature_config)
    with TableWriter(write_lattices, LATTICE) as writer:
        for key, (lines, lattice) in batch.map(recognize, entries, num_threads):
            print(*lines, sep="\n")
            if lattice is not None:
                writer.write(key, lattice)
        batch.finish()


@command
def compute_outprob(
    *inputs: str,
    model: str = option("", "An hmmdefs file or a binary HMM."),
    input: Literal["audio", "features"] = option(
        "audio", "Features are HTK parameter files or a table."
    ),
    output_dir: str = option(".", "The folder to write KEY.outprob into."),
    files: HtkFiles,
    scoring: ScoringOptions,
    front_end: HtkOptions,
) -> None:
    """Write the log10 score of every state on every frame, as Julius's -outprobout does.

    Each utterance gives an HTK parameter file of kind USER, with a column for each state id.

        compute-outprob --model=hmmdefs --output-dir=scores a.wav b.wav
    """
    from kaldipy.model.htk.outprob import write_outprob
    from kaldipy.model.htk.scoring import HtkScorer
    from kaldipy.model.loaders.htk import HtkModel

    require(bool(model), "name the HMM definitions with --model")
    if input != "audio":
        refuse_given(front_end, "only for --input=audio")
    opened = HtkModel.open(model, files, **given_fields(front_end))
    scorer, period = HtkScorer(opened.hmms, scoring), round(1e7 * opened.frame_shift)
    Path(output_dir).mkdir(parents=True, exist_ok=True)

    def save(key: str, load: Load) -> None:
        require("/" not in key, "a key with '/' cannot name a file in --output-dir")
        scores = scorer.log_likelihoods(load())
        write_outprob(Path(output_dir, f"{key}.outprob"), scores, period=period)

    batch = Batch()
    list(batch.map(save, utterances(inputs, input, batch, opened.feature_config)))
    batch.finish()
