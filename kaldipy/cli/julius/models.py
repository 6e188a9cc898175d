"""HTK and Julius acoustic models: binary forms, selection models, and conversion to Kaldi's."""

from dataclasses import replace

from kaldipy.cli._framework import command
from kaldipy.cli._given import given_fields
from kaldipy.cli._single_dash import SingleDashParser
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.model.htk.files import read_hmm_list, read_hmms, write_binary_hmm_list, write_hmms
from kaldipy.model.htk.options import HtkConvertOptions, HtkFiles
from kaldipy.model.htk.selection import selection_model
from kaldipy.options import option, require


@command
def mkbinhmm(argv: list[str]) -> None:
    """Write Julius's binary HMM, which loads faster than hmmdefs."""
    parser = SingleDashParser(mkbinhmm)
    parser.add_argument("-htkconf", "-C", metavar="FILE", help="An HTK configuration to embed.")
    parser.add_argument("hmmdefs", nargs="+", help="Files of macros first.")
    parser.add_argument("binhmm")
    if args := parser.parse(argv):
        model = read_hmms(*args.hmmdefs)
        if args.htkconf:
            model = replace(model, embedded=model.front_end(HtkOptions.read(args.htkconf)))
        write_hmms(args.binhmm, model, binary=True)


@command
def mkbinhmmlist(hmmdefs: str, hmm_list: str, output: str) -> None:
    """Check an HMM list against its model, and write it in Julius's binary form."""
    model = read_hmms(hmmdefs)
    write_binary_hmm_list(output, read_hmm_list(hmm_list, model), model)


@command
def mkgshmm(monophones: str, output: str = "-") -> None:
    """Make the model for Julius's Gaussian mixture selection, -gshmm, from monophone HMMs."""
    write_hmms(output, selection_model(read_hmms(monophones)))


@command
def copy_htk_model(*hmmdefs_and_output: str) -> None:
    """Write HMM definitions of any form, such as a binary HMM, as one hmmdefs file in text."""
    require(len(hmmdefs_and_output) > 1, "give the model's files, macros first, then the output")
    write_hmms(hmmdefs_and_output[-1], read_hmms(*hmmdefs_and_output[:-1]))


@command
def convert_htk_model(
    hmmdefs: str,
    model_dir: str,
    *,
    files: HtkFiles,
    dictionary: str = option("", "The HTK dictionary."),
    lm: str = option("", "An N-gram to make lang/G.fst from."),
    grammar: str = option("", "A grammar to make it from instead; Julius's needs no dictionary."),
    options: HtkConvertOptions,
    front_end: HtkOptions,
) -> None:
    """Turn an HTK or Julius model into a model folder, with its lang folder inside.

    The folder has the tree, transitions and front end, and works as a trained one does.

        convert-htk-model --hmm-list=tiedlist --dictionary=dict --lm=lm.arpa hmmdefs model
        graphs/mkgraph.sh model/lang model model/graph
    """
    from kaldipy.model.loaders.htk import HtkModel

    model = HtkModel.open(hmmdefs, files, **given_fields(front_end))
    model.convert(model_dir, options, dictionary=dictionary, lm=lm, grammar=grammar)
