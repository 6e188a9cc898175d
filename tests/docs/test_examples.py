"""Run every `sh` and `python` block of the manual, each page in a folder of its own.

Blocks that need a microphone, a cluster, a download or a corpus are fenced as `text` or `console`.
The pages of each release's manual are run too, unless today's page has just the same blocks.
"""

import gzip
import itertools
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import soundfile

from kaldipy.cli._main import find_commands
from kaldipy.cli._reference import reference
from tests.conftest import ROOT
from tests.released import manual

PAGES = manual.pages(ROOT)
NEED_JULIUS_FILES = {"features", "htk-models", "from-julius"}


@pytest.fixture(scope="module")
def template(synthetic, run, tmp_path_factory):
    """A folder with the files that the examples speak of, made from the synthetic corpus."""
    folder = tmp_path_factory.mktemp("manual")
    for name in ("tri1", "tri2", "tri3"):
        synthetic.graph(name)
    copies = {
        "exp": synthetic.system("tri3").parent,
        "graph": synthetic.graph("tri1"),
        "data/dict": synthetic.dict,
        "data/lang": synthetic.lang,
        **dict.fromkeys(["lang", "data/lang_test"], synthetic.lang_test),
        **dict.fromkeys(["data/train", "data/train_short"], synthetic.train),
        **dict.fromkeys(["data/test", "data/dev"], synthetic.test),
    }
    for name, source in copies.items():
        shutil.copytree(source, folder / name)
    for source in ("text", "utt2spk", "wav.scp"):
        shutil.copy(synthetic.test / source, folder)
    shutil.copy(synthetic.system("tri1") / "final.mdl", folder)
    shutil.copy(synthetic.test / "text", folder / "hyp.txt")
    (folder / "text").write_text((folder / "text").read_text().replace(" KO", " MI"))  # some errors
    shutil.copy(synthetic.dict / "lexicon.txt", folder)
    shutil.copy(synthetic.lm, folder)
    for name in ("lm.arpa.gz", "large.arpa.gz"):
        (folder / name).write_bytes(gzip.compress(synthetic.lm.read_bytes()))
    for name in ("text.txt", "held-out.txt"):
        (folder / name).write_text("\n".join(map(" ".join, synthetic.transcripts.values())))
    (folder / "conf").mkdir()
    (folder / "conf" / "mfcc.conf").write_text("--use-energy=false\n")

    samples, rate = soundfile.read(min((synthetic.test / "wav").iterdir()))
    for name in ("a.wav", "a.flac", "b.flac", "b.mp3"):
        soundfile.write(folder / name, samples, rate)
    raw = f"scp:{synthetic.test}/feats.scp"
    normalized = run("apply-cmvn-sliding", "--center", raw, "ark:-").stdout
    run("add-deltas", "ark:-", f"ark:{folder}/feats.ark", stdin=normalized)
    run("decode", "--model", synthetic.system("tri1"), raw, f"ark:{folder}/lat.ark")

    for line in (synthetic.train / "text").read_text().splitlines():
        key, words = line.split(None, 1)
        speaker = folder / "corpus" / key.split("-")[0]
        speaker.mkdir(parents=True, exist_ok=True)
        shutil.copy(synthetic.train / "wav" / f"{key}.wav", speaker)
        (speaker / f"{key}.txt").write_text(words)
    return folder


def add_julius_files(folder):
    voxforge, japanese = folder / "voxforge", folder / "japanese"
    for name, source in {
        "hmmdefs": voxforge / "hmmdefs",
        "tiedlist": voxforge / "tiedlist-full",
        "dict": voxforge / "an4.dict",
        "lm.arpa": folder.parents[1] / "data/an4/etc/an4.lm",
        "digits.dfa": voxforge / "sample.dfa",
        "digits.dict": voxforge / "sample.dict",
        "ptm.binhmm": japanese / "hmmdefs_ptm_gid.binhmm",
        **{name: japanese / name for name in ("logicalTri", "sample.wav")},
        **dict.fromkeys(["a.wav", "b.flac"], folder.parent / "kaldi/features/clip.wav"),
    }.items():
        shutil.copyfile(source, name)
    Path("grammars").symlink_to(japanese / "grammars")


def run_pipeline(line, run):
    """Run kaldipy's commands in this process, which is quicker, and others as programs."""
    lexer = shlex.shlex(re.sub(r"\s+# .*", "", line), posix=True, punctuation_chars="|<>")
    lexer.whitespace_split, lexer.commenters = True, ""
    data = b""
    for is_pipe, group in itertools.groupby(lexer, "|".__eq__):
        if is_pipe:
            continue
        words, files = list(group), {}
        for sign in "<>":
            if sign in words:
                files[sign] = Path(words.pop(words.index(sign) + 1))
                words.remove(sign)
        data = files["<"].read_bytes() if "<" in files else data
        if words[0] == "kaldipy" or words[0] in find_commands():
            data = run(*words[words[0] == "kaldipy" :], stdin=data).stdout
        else:
            data = subprocess.run(words, input=data, stdout=subprocess.PIPE, check=True).stdout
        if ">" in files:
            files[">"].write_bytes(data)


def pages_to_run():
    today = manual.examples(ROOT)
    for page, row in today.items():
        yield pytest.param(page, row["blocks"], row["files"], id=page)
    for release in sorted(manual.FOLDER.iterdir()):
        for row in map(json.loads, release.read_text().splitlines()):
            if today.get(page := row.pop("page")) != row:
                yield pytest.param(page, row["blocks"], row["files"], id=f"{page}-{release.stem}")


@pytest.mark.parametrize(("page", "blocks", "files"), list(pages_to_run()))
def test_the_examples_run(page, blocks, files, template, run, tmp_path, monkeypatch, request):
    if page == "pynini":
        pytest.importorskip("pynini")
    monkeypatch.chdir(shutil.copytree(template, tmp_path / "work"))
    Path("docs/plugins").mkdir(parents=True)
    for name in ("docs/hello.flac", "graphs", "recipes"):
        os.symlink(ROOT / name, name)
    for name, text in files.items():
        Path(name).write_text(text)
    if page in NEED_JULIUS_FILES:
        add_julius_files(request.getfixturevalue("julius_ref"))
    names = {}
    for language, text in blocks:
        if language == "python":
            exec(compile(text, f"{page}.md", "exec"), names)
        else:
            for line in filter(str.strip, re.sub(r"\\\n|(?<=\|)\n", " ", text).splitlines()):
                run_pipeline(line, run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_command_reference_is_up_to_date():
    assert (ROOT / "docs/commands.md").read_text() == reference(), "run make docs"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
