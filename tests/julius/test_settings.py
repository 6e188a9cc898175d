"""Options and jconf files."""

from pathlib import Path

import pytest

from kaldipy.errors import KaldipyError
from kaldipy.julius._settings import parse_settings
from kaldipy.julius._table import TABLE, format_markdown

ROOT = Path(__file__).resolve().parents[2]


def parse(folder, text, encoding="utf-8"):
    (folder / "main.jconf").write_bytes(text.encode(encoding))
    return parse_settings(["-C", str(folder / "main.jconf")])


def test_the_manual_has_the_table_of_the_code():
    assert format_markdown() in (ROOT / "docs" / "from-julius.md").read_text(encoding="utf-8")


def test_no_name_is_in_the_table_twice():
    names = [name for option in TABLE for name in option.names]
    assert len(names) == len(set(names))


def test_every_option_that_works_is_read_by_the_code():
    files = [*(ROOT / "kaldipy/julius").glob("*.py"), ROOT / "kaldipy/cli/julius/program.py"]
    code = "".join(path.read_text() for path in files if path.name != "_table.py")
    names = [option.names[0] for option in TABLE if option.status == "works"]
    assert [name for name in names if f'"{name}"' not in code] == []


def test_paths_start_from_the_file_that_names_them(tmp_path):
    (tmp_path / "am").mkdir()
    (tmp_path / "am/am.jconf").write_text("-h hmmdefs -hlist /else/list\n")
    _, am, lm = parse(tmp_path, "-C am/am.jconf -gram one,sub\\two").searches[0]
    assert (am.get("-h"), am.get("-hlist")) == (tmp_path / "am/hmmdefs", Path("/else/list"))
    assert lm.get("-gram") == [tmp_path / "one", tmp_path / "sub/two"]


def test_quotes_comments_escapes_and_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("KIT", "my kit")
    text = r"""
        -addentry "A [#1] a"# -1pass
        -addentry '$KIT' -addentry \$KIT\ \#2
        -addentry $KIT/x -addentry ${KIT}s -addentry "$(KIT)!"  # it's a comment \
        -lmp 7 \
             -3
    """
    search, _, lm = parse(tmp_path, text).searches[0]
    expected = ["A [#1] a", "$KIT", "$KIT #2", "my kit/x", "my kits", "my kit!"]
    assert (lm.all("-addentry"), search.given) == (expected, [("-lmp", (7.0, -3.0))])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp932", "euc_jp"])
def test_files_as_people_save_them(encoding, tmp_path):
    settings = parse(tmp_path, "# 設定\r\n-silhead\t無音\r\n", encoding)
    assert settings.searches[0][2].get("-silhead") == "無音"


def test_comments_in_another_code_page_do_no_harm(tmp_path):
    assert parse(tmp_path, "# café\n-quiet\n", "cp1252").common.get("-quiet")


def test_sections_and_later_options(tmp_path):
    settings = parse(
        tmp_path,
        """-zmean -b 7 -AM one -h a -AM two -h b -cvn -nocvn -LM words -gram x -nogram -w y
        -SR first two words -bw 5 -SR second 1 words -inactive -GLOBAL -nozmean -module -quiet
        -AM_GMM -fbank 20""",
    )
    (first, two, words), (second, one, _) = settings.searches
    assert [(s.name, s.number) for s in (first, second)] == [("first", 1), ("second", 2)]
    assert (one.get("-h").name, two.get("-h").name, two.get("-cvn")) == ("a", "b", False)
    assert (first.get("-b2"), second.get("-active"), "-gram" in words) == (5, False, False)
    assert (settings.common.get("-zmean"), settings.common.get("-module")) == (False, True)
    assert (settings.gmm.given, settings.noted) == ([("-fbank", 20)], ["-b (before -SR)"])


def test_options_for_julius_internals_are_noted(tmp_path):
    settings = parse(tmp_path, "-iwcd1 best 3 -s 500 -iwcd1 avg -multipath")
    assert settings.noted == ["-iwcd1", "-s", "-multipath"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n-hlst x", r"main.jconf:2: '-hlst' is not an option of Julius; did you mean -hlist"),
        ("-mbr", "-mbr is not supported"),
        ("-lmp 8 -quiet", "write -lmp X X"),
        ("-b wide", "write a number"),
        ("-b inf", "too large"),
        ("-gprune all", "choose from none"),
        ('-h "open', "not closed"),
        ("-h $NO_SUCH_VARIABLE/x", "NO_SUCH_VARIABLE is not set"),
        ("-C main.jconf", "includes itself"),
        ("-C absent.jconf", "no jconf file"),
        ("-AM a -b 100", "-b belongs after -SR, but stands after -AM"),
        ("-AM a -AM a", "two -AM a"),
        ("-AM a -LM b -SR s a c", "no -LM c"),
        ("\0\1\2", "binary data"),
        pytest.param("#" * 2**21, "passes 1,048,576 bytes", id="huge"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    with pytest.raises(KaldipyError, match=message):
        parse(tmp_path, text)


@pytest.mark.parametrize(("depth", "copies"), [(40, 1), (20, 2)])
def test_nesting_has_limits(depth, copies, tmp_path):
    for number in range(depth):
        (tmp_path / f"{number}").write_text(f"-C {number + 1}\n" * copies)
    (tmp_path / f"{depth}").write_text("-quiet")
    with pytest.raises(KaldipyError, match="nest at most 32 deep, and 1000 in all"):
        parse(tmp_path, "-C 0")
