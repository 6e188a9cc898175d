"""Estimate speakers' VTLN warp factors from their audio."""

import logging
from pathlib import Path

from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command
from kaldipy.io.datadir import DataDir
from kaldipy.io.streams import write_text
from kaldipy.model.loaders.kaldi import open_folder
from kaldipy.options import option
from kaldipy.search.graph import GraphSearch
from kaldipy.search.passes import DecodingPasses
from kaldipy.train.warp_search import WarpSearch, WarpSearchOptions

_log = logging.getLogger(__name__)


@command
def estimate_warps(
    data: str,
    spk2warp: str = "",
    *,
    model: str = option("", "A folder of diagonal GMMs; one trained with VTLN is best."),
    graph: str = option("", "A graph folder. By default the model's own."),
    feature_config: str = option("", "The front end's conf file, if the model does not record it."),
    options: WarpSearchOptions,
    num_threads: int = option(0, "Speakers to work on at once; 0 for one per core."),
) -> None:
    """Search for each speaker's VTLN warp factor, and write SPK2WARP (by default in DATA).

    It needs only the audio, which it recognises once. A speaker with too little speech gets 1.

        estimate-warps --model=exp/tri1 data/test && make-features data/test

    The features must be made again for the warps to count.
    """
    opened, folder = open_folder(model), DataDir.read(data, ignore=("feats.scp", "cmvn.scp"))
    front_end = opened.find_front_end(feature_config)
    search = WarpSearch(DecodingPasses(opened, GraphSearch.open(opened, graph)), front_end, options)
    batch, speakers = Batch(), folder.spk2utt.items()
    found = dict(batch.map(lambda _, keys: search.best_warp(folder, keys), speakers, num_threads))
    batch.finish()
    lines = (f"{speaker} {found.get(speaker, 1):g}\n" for speaker in sorted(folder.spk2utt))
    write_text(spk2warp or Path(data, "spk2warp"), "".join(lines))
    _log.info("The warps run from %g to %g.", min(found.values()), max(found.values()))
