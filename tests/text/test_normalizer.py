import unicodedata

import pytest

from kaldipy.errors import UsageError
from kaldipy.text.normalizer import Normalizer

NUMBERS = "ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE TEN TWENTY "
ENGLISH = Normalizer((NUMBERS + "DON'T 'TIS DOGS' DOGS WELL KNOWN TODAY X-RAY U.S. <UNK>").split())


@pytest.mark.parametrize(
    "typed, words",
    [
        ("“Don’t,” — ‘one’!", "DON'T ONE"),
        ("’Tis the dogs’ 'dogs'", "'TIS THE DOGS' DOGS"),
        ("well-known to-day x‑ray one/two", "WELL KNOWN TODAY X-RAY ONE TWO"),
        ("one—two--three...four,five", "ONE TWO THREE FOUR FIVE"),
        ("(U.S.), Mr. Smith", "U.S. MISTER SMITH"),
        ("[door slams] one <unk> {um}.", "ONE <UNK>"),
        ("ﬁve ｏｎｅ to\xadday", "FIVE ONE TODAY"),
        ("21 21st 1,984", "TWENTY ONE TWENTY FIRST ONE THOUSAND NINE HUNDRED EIGHTY FOUR"),
        ("1905, the 1980s", "NINETEEN OH FIVE THE NINETEEN EIGHTIES"),
        ("3.14% & -2 .5", "THREE POINT ONE FOUR PERCENT AND MINUS TWO POINT FIVE"),
        ("$1 £2.50", "ONE DOLLAR TWO POUNDS AND FIFTY PENCE"),
        ("9:05 10:00 007 B-52", "NINE OH FIVE TEN O'CLOCK ZERO ZERO SEVEN B FIFTY TWO"),
        ("one ❤️ 👨‍🔬 two", "ONE TWO"),
        ("1" * 5000, " ".join(["ONE"] * 5000)),
    ],
    ids=lambda text: text[:12],
)
def test_english_as_typed(typed, words):
    assert ENGLISH.words(typed) == words.split()


def test_tokens_keep_their_spelling_and_offer_each_reading():
    quoted, number, note = ENGLISH.tokens("“Well-known,” – 105. [laughs]")
    assert quoted == ("“Well-known,”", (("WELL", "KNOWN"),))
    assert note == ("[laughs]", ())
    said = {" ".join(reading) for reading in number.readings}
    assert {"ONE HUNDRED FIVE", "A HUNDRED AND FIVE", "ONE OH FIVE"} <= said


def test_digits_follow_the_language_of_the_vocabulary():
    german = "eins zwei drei vier fünf sechs sieben acht neun zehn zwanzig Straße one two"
    assert Normalizer(german.split()).words("21 STRASSE") == ["einundzwanzig", "Straße"]
    assert Normalizer(["aki", "one", "two"]).words("Aki 21") == ["aki", "21"]
    assert Normalizer().words("Hello, 21") == ["hello", "21"]
    assert Normalizer(language="es-MX").words("16") == ["dieciséis"]
    with pytest.raises(UsageError, match="klingon"):
        Normalizer(language="klingon")


@pytest.mark.parametrize("stored", ["NFC", "NFD"])
@pytest.mark.parametrize("typed", ["NFC", "NFD"])
def test_normal_forms_meet(stored, typed):
    word = unicodedata.normalize(stored, "été")
    text = unicodedata.normalize(typed, "« L’ÉTÉ »")
    assert Normalizer(["l'", word]).words(text) == ["l'", word]


def test_other_scripts():
    assert Normalizer().words("नमस्ते, दुनिया। ¿Qué? Привет!") == ["नमस्ते", "दुनिया", "qué", "привет"]
    tokens = Normalizer(["今天", "天气", "好"]).tokens("今天天气很好。OK")
    assert [token.text for token in tokens] == ["今天", "天气", "很", "好。", "OK"]


def test_case_tells_words_apart_where_the_lexicon_does():
    assert Normalizer(["Essen", "essen"]).words("essen, Essen.") == ["essen", "Essen"]
