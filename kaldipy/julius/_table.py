"""Every option of Julius, and what becomes of it. The parser, the help and the manual read this.

In a usage, commas join synonyms and a slash precedes the opposite. Arguments are N (a whole
number), X (a number), FILE, FILES (joined by commas), choices joined by bars, or any other text.
"""

from typing import Literal, NamedTuple

Scope = Literal["any", "GLOBAL", "AM", "LM", "SR"]
Status = Literal["works", "noted", "refused"]


class Option(NamedTuple):
    """A row of the table. A noted option is accepted, and logged as having no effect."""

    usage: str
    text: str
    scope: Scope
    status: Status

    @property
    def names(self) -> list[str]:
        return self.usage.split()[0].replace("/", ",").split(",")

    @property
    def opposites(self) -> list[str]:
        return self.usage.split()[0].partition("/")[2].split(",")

    @property
    def arguments(self) -> list[str]:
        return self.usage.split()[1:]


def _rows(scope: Scope, status: Status, rows: dict[str, str]) -> list[Option]:
    return [Option(usage, text, scope, status) for usage, text in rows.items()]


_ANYWHERE = {
    "-C FILE": "Read options from a jconf file.",
    "-AM,[AM] NAME": "Begin an acoustic model's section.",
    "-LM,[LM] NAME": "Begin a language model's section.",
    "-SR,[SR] NAME AM LM": "Begin a search's section. Searches may share either model.",
    "-AM_GMM,[AM_GMM]": "Begin the section with the front end of -gmm.",
    "-GLOBAL": "Go back to global options.",
    "-sectioncheck/-nosectioncheck": "Refuse an option in another kind's section.",
    "-help,--help": "List the options.",
    "-version,--version,-setting,--setting": "Print the version.",
    "-quiet": "Print only the sentences.",
    "-demo": "The same as -quiet -progout.",
    "-debug": "Log more.",
    "-nolog": "Log only errors.",
    "-logfile FILE": "Write the log to a file.",
    "-outfile": "Also write each input file's result beside it, as .out.",
    "-separatescore": "Print the acoustic and language scores too.",
    "-charconv FROM TO": "The encodings of the words in files, and in results.",
    "-kanji TO": "The encoding of results.",
    "-nocharconv": "Give results in the dictionary's own encoding, as by default.",
    "-record FILE": "Save each utterance as a WAV file in this folder.",
    "-plugindir FILES": "Load Python plug-ins from folders, joined by colons.",
    "-module [N]": "Serve module clients on a port, 10500 by default; 0 picks a free one.",
    "-outcode LETTERS": "What module results hold, out of WLPSCwlps. By default WLPSC.",
    "-bind HOST": "Ours: the address that servers listen on, 127.0.0.1 by default.",
    "-allowprocess FILE": "Ours: a jconf file that clients may name in ADDPROCESS.",
    "-idletime X": "Ours: seconds without traffic until a client is dropped.",
}
_GLOBAL = {
    "-input SOURCE": "rawfile, stdin, mic, adinnet, mfcfile, outprob, vecnet, outprobnet, a "
    "synonym of these such as file or alsa, or a plug-in.",
    "-filelist FILE": "The input files, one a line. Without it, names are read from stdin.",
    "-adport N": "The port of adinnet (5530) or vecnet (5531); 0 picks a free one.",
    "-48": "Raw samples are at 48 kHz. Other audio is resampled anyway.",
    "-nostrip": "Keep runs of zero samples.",
    "-zmean/-nozmean": "Remove the DC offset.",
    "-lvscale X": "Multiply the samples.",
    "-cutsilence,-pausesegment/-nocutsilence,-nopausesegment": "Find speech by its level.",
    "-lv N": "The level that speech passes.",
    "-zc N": "The zero crossings a second that speech passes.",
    "-headmargin N": "Milliseconds kept before speech.",
    "-tailmargin N": "Milliseconds kept after speech.",
    "-rejectshort N": "Reject input shorter than this many milliseconds.",
    "-rejectlong N": "Reject input as long as this many milliseconds.",
    "-powerthres X": "Reject input whose frames have less log energy.",
    "-realtime/-norealtime": "Search as the input comes, with MAP-CMN, or after its end.",
    "-force_realtime on|off": "The same, as older versions spell it.",
    "-gmm FILE": "GMMs, as HTK models of one state, that classify each utterance.",
    "-gmmreject NAMES": "Reject the utterances that these GMMs win.",
    "-gmmmargin N": "Find speech with the GMMs, averaging over this many frames.",
    "-gmmup X": "The same, starting when the speech GMMs lead by this much.",
    "-gmmdown X": "The same, ending when their lead falls to this.",
    "-notypecheck": "Take parameter files of any kind, if their size fits.",
    "-outprobout FILE": "Write the state scores of the latest utterance.",
}
_AM = {
    "-h FILE": "HMM definitions, text or binary, or a kaldipy model folder.",
    "-hlist FILE": "The HMM list.",
    "-dnnconf FILE": "Score the states with a neural network.",
    "-gprune none|safe|heuristic|beam|default": "Default is beam if tied; heuristic is safe.",
    "-tmix N": "Gaussians of a codebook that pruning keeps.",
    "-gshmm,-hgs FILE": "Monophones for Gaussian mixture selection.",
    "-gsnum,-booknum N": "The monophone states that it selects.",
    "-spmodel,-sp NAME": "The short pause's phone.",
    "-iwsppenalty X": "The score of each pause of -iwsp.",
    "-htkconf FILE": "Take the front end from an HTK configuration.",
    "-smpFreq N": "The sample rate.",
    "-smpPeriod N": "The sample period, in 100 ns.",
    "-fsize N": "Samples in a frame.",
    "-fshift N": "Samples from one frame to the next.",
    "-preemph X": "Pre-emphasis.",
    "-fbank N": "The number of filters.",
    "-ceplif N": "Cepstral liftering.",
    "-rawe/-norawe": "Measure energy before pre-emphasis.",
    "-enormal/-noenormal": "Normalise energy.",
    "-escale X": "A factor on normalised energy.",
    "-silfloor X": "The floor of normalised energy, in decibels.",
    "-delwin N": "The window of deltas.",
    "-accwin N": "The window of accelerations.",
    "-hifreq,-hipass X": "Where the filters end.",
    "-lofreq,-lopass X": "Where the filters begin.",
    "-zmeanframe/-nozmeanframe": "Remove each frame's DC offset.",
    "-usepower/-nousepower": "Filter the power spectrum.",
    "-cvn/-nocvn": "Normalise the variance.",
    "-cmnload FILE": "The first cepstral mean and variance.",
    "-cmnsave FILE": "Save them after each streamed utterance.",
    "-cmnupdate/-cmnnoupdate": "Learn them anew after each streamed utterance.",
    "-cmnmapweight X": "The weight of the prior mean.",
    "-cmnstatic": "Use the loaded mean and variance as they are.",
    "-cvnstatic": "Use only the loaded variance as it is.",
    "-vtln/-novtln X X X": "Warp frequencies: the factor, and the lower and upper cut-offs.",
    "-sscalc": "Subtract the spectrum of each file's start.",
    "-sscalclen N": "The length of that start, in milliseconds.",
    "-ssload FILE": "Subtract a spectrum from mkss.",
    "-ssalpha X": "A factor on the subtracted spectrum.",
    "-ssfloor X": "The floor of spectral subtraction.",
}
_LM = {
    "-d FILE": "A binary N-gram.",
    "-nlr FILE": "A forward N-gram.",
    "-nrl FILE": "A backward N-gram.",
    "-v FILE": "The dictionary of an N-gram or of -dfa.",
    "-adddict FILE": "One more dictionary for an N-gram.",
    "-addentry,-addword LINE": "One more line of it.",
    "-silhead WORD": "The word that opens a sentence.",
    "-siltail WORD": "The word that closes one.",
    "-mapunk WORD": "The N-gram's word for those that it lacks.",
    "-iwspword": "Add a word for short pauses.",
    "-iwspentry LINE": "That word's dictionary line.",
    "-iwsp": "Allow a short pause after every word.",
    "-forcedict": "Leave out words with unknown phones, and back off for missing triphones.",
    "-gram FILES": "Grammars, by prefix. JSGF and uncompiled grammars work too.",
    "-gramlist FILE": "A list of them.",
    "-dfa FILE": "A grammar's automaton.",
    "-w FILES": "Lists of isolated words.",
    "-wlist FILE": "A list of such lists.",
    "-wsil HEAD TAIL CONTEXT": "The silences around an isolated word. The context is not used.",
    "-nogram": "Forget the grammars and word lists so far.",
}
_SR = {
    "-active/-inactive": "Whether the search runs from the start.",
    "-lmp X X": "The N-gram's weight and insertion penalty in pass 1.",
    "-lmp2 X X": "The same in pass 2.",
    "-transp X": "A further penalty on transparent words.",
    "-penalty1 X": "A grammar's insertion penalty in pass 1.",
    "-penalty2 X": "The same in pass 2.",
    "-force_ccd/-no_ccd": "Use contexts across words.",
    "-b N": "The phones (in Julius, states) that pass 1 keeps; 0 keeps all.",
    "-bs X": "Pass 1's beam, as a score.",
    "-nlimit N": "The previous words that pass 1 follows apart.",
    "-b2,-bw,-wb N": "The hypotheses that pass 2 extends a frame (in Julius, a length).",
    "-sb X": "Pass 2's beam, as a score.",
    "-n N": "The sentences to find.",
    "-output N": "The sentences to print.",
    "-1pass": "Give pass 1's result as the final one.",
    "-fallback1pass": "Give it when pass 2 fails.",
    "-multigramout/-nomultigramout": "Give results for each grammar.",
    "-cmalpha X": "The sharpness of confidences.",
    "-progout": "Print pass 1's words as they come.",
    "-proginterval N": "Milliseconds from one such line to the next.",
    "-walign": "Print the words' frames.",
    "-palign": "Print the phones' frames.",
    "-salign": "Print the states' frames.",
    "-lattice,-graphout/-nolattice": "Print the word graph.",
    "-confnet/-noconfnet": "Print the word graph and its confusion network.",
    "-spsegment": "Cut the input at short pauses.",
    "-spdur N": "The frames that such a pause lasts.",
}

_EXACT = "Our search has no such approximation."
_GRAPH = "The word graph is exact within pass 2's beam."
_NOTED_GLOBAL = {
    "-gmmnum N": "Every Gaussian is scored.",
    "-chunksize,-chunk_size N": "Results do not depend on how the input is cut.",
    "-fvad N": "WebRTC's detector is not used; the level or the GMMs find speech.",
    "-fvad_param N X": "WebRTC's detector is not used.",
}
_NOTED_AM = {
    "-multipath": "Skips and tee models always work.",
    "-iwcd1 max|avg|best [N]": "Pass 1 takes the best of the possible triphones.",
}
_NOTED_SR = {
    "-s N": "Pass 2's stacks grow as needed.",
    "-m N": "Pass 2 does not overflow.",
    "-lookuprange N": _EXACT,
    "-looktrellis": _EXACT,
    "-oldtree": _EXACT,
    "-oldiwcd": _EXACT,
    "-iwcache N": _EXACT,
    "-graphrange N": _GRAPH,
    "-graphcut N": _GRAPH,
    "-graphboundloop N": _GRAPH,
    "-graphsearchdelay/-nographsearchdelay": _GRAPH,
    "-pausemodels NAMES": "Silences and short pauses count as pauses.",
    "-spmargin N": "Segments are cut inside the pause.",
    "-spdelay N": "Segments are cut inside the pause.",
    "-nombr": "Sentences are always ranked by score.",
}
_REFUSED = {
    "-mbr,-mbr_wwer,-mbr_weight": "Use decode-two-pass --write-lattices and lattice-mbr-decode.",
    "-userlm": "Pass a UserLm to compile_network, in Python.",
    "-check": "There is no interactive check; missing triphones are listed at start-up.",
    "-NA": "DatLink is not supported; send the audio over adinnet.",
    "-cmthres,-cmthres2": "Confidences do not prune the search; use -sb.",
    "-wed": "An utterance is decided only when it ends.",
    "-noxmlescape": "Words are always escaped, so that none can forge a message.",
}

TABLE = (
    *_rows("any", "works", _ANYWHERE),
    *_rows("any", "noted", {"-callbackdebug": "There are no callbacks to trace."}),
    *_rows("any", "refused", _REFUSED),
    *_rows("GLOBAL", "works", _GLOBAL),
    *_rows("GLOBAL", "noted", _NOTED_GLOBAL),
    *_rows("AM", "works", _AM),
    *_rows("AM", "noted", _NOTED_AM),
    *_rows("LM", "works", _LM),
    *_rows("LM", "noted", {"-sepnum N": _EXACT}),
    *_rows("SR", "works", _SR),
    *_rows("SR", "noted", _NOTED_SR),
)
BY_NAME = {name: option for option in TABLE for name in option.names}


def format_help() -> str:
    """List the options for a terminal."""
    remarks = {"works": "", "noted": "No effect. ", "refused": "Refused. "}
    lines, scope = [], None
    for option in TABLE:
        if option.scope != scope:
            scope = option.scope
            lines.append("\nAnywhere" if scope == "any" else f"\n-{scope}")
        gap = "\n" + " " * 30 if len(option.usage) > 28 else ""
        lines.append(f"  {option.usage + gap:<28} {remarks[option.status]}{option.text}")
    return "\n".join(lines)


def format_markdown() -> str:
    """Give the manual's table."""
    lines = ["| Option | Section | Status | Meaning |", "|---|---|---|---|"]
    for usage, text, scope, status in TABLE:
        shown = usage.replace("|", "\\|").replace(",", ", ").replace("/", " / ")
        lines.append(f"| `{shown}` | {scope} | {status} | {text} |")
    return "\n".join(lines) + "\n"
