"""Number verbalisation by Unicode's CLDR rules, with more readings for English."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice, product

from unicode_rbnf import FormatPurpose, RbnfEngine

from kaldipy.options import require

_MAX_DIGITS = 15  # a longer number is read digit by digit
_MAX_READINGS = 8
_TELLING_NUMBERS = (*range(1, 11), 20)
_ENGLISH = re.compile(
    r"(?P<minus>^[-−])?(?P<currency>[$£€])?"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d)(?!\d)"
    r"|(?P<whole>\d{1,3}(?:,\d{3})+(?!\d)|\d+|(?<!\w)(?=\.\d))"
    r"(?:\.(?P<fraction>\d+)|(?P<suffix>st|nd|rd|th|'?s)\b)?)",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"\d{1,3}(?:[.,']\d{3})+(?!\d)|\d+")
_MONEY = {"$": ("dollar", "cents"), "£": ("pound", "pence"), "€": ("euro", "cents")}
_SIGNS = {"%": "percent", "&": "and", "+": "plus", "°": "degrees", "@": "at", "=": "equals"}


def check_language(language: str) -> str:
    """Return the name under which the rules of a language such as ``pt-BR`` are kept."""
    known = RbnfEngine.get_supported_languages()
    full = language.replace("-", "_")
    name = full if full in known else full.partition("_")[0].lower()
    require(
        name in known,
        f"there are no rules for numbers in {language!r}; write them out, "
        f"or choose from {' '.join(known)}",
    )
    return name


def guess_language(knows: Callable[[str], bool]) -> str | None:
    """Find the language whose small numbers a vocabulary `knows`, if there is one."""

    def share(language: str) -> float:
        spelled = (_spell(number, language) for number in _TELLING_NUMBERS)
        return sum(any(map(knows, forms)) for forms in spelled) / len(_TELLING_NUMBERS)

    if share("en") == 1:
        return "en"
    best = max(RbnfEngine.get_supported_languages(), key=share)
    return best if share(best) > 0.7 else None


def spell_out(text: str, language: str) -> list[str]:
    """Give `text` with its numerals in words, in each way to say them, the likeliest first."""
    english = language.startswith("en")
    choices, position = [], 0
    for match in (_ENGLISH if english else _GROUPED).finditer(text):
        said = _english(match) if english else _whole(re.sub(r"\D", "", match[0]), language)
        choices += [[text[position : match.start()]], list(dict.fromkeys(said))]
        position = match.end()
    choices.append([text[position:]])
    signs = {ord(sign): f" {word} " for sign, word in _SIGNS.items() if english}
    return [" ".join(each).translate(signs) for each in islice(product(*choices), _MAX_READINGS)]


@cache
def _engine(language: str) -> RbnfEngine:
    return RbnfEngine.for_language(language)


def _spell(
    number: int, language: str, purpose: FormatPurpose = FormatPurpose.CARDINAL
) -> list[str]:
    """Each form of the number, such as its genders; none if the language has no such rules."""
    try:
        result = _engine(language).format_number(number, purpose)
    except Exception:  # The library has no root exception, and some languages' rules have holes.
        return []
    return [result.text, *result.text_by_ruleset.values()]


def _digits(digits: str, language: str) -> str:
    return " ".join((_spell(int(digit), language) or [digit])[0] for digit in digits)


def _whole(digits: str, language: str) -> list[str]:
    if len(digits) > _MAX_DIGITS or (len(digits) > 1 and int(digits[0]) == 0):
        return [_digits(digits, language)]
    forms = _spell(int(digits), language) or [digits]
    if len(digits) != 4:
        return forms
    years = _spell(int(digits), language, FormatPurpose.YEAR)
    return years + forms if 1100 <= int(digits) < 2100 else forms + years


def _english(match: re.Match[str]) -> Iterator[str]:
    for said in _unsigned(match):
        yield f"minus {said}" if match["minus"] else said


def _unsigned(match: re.Match[str]) -> list[str]:
    if match["hour"]:
        hour, minute = (_spell(int(match[part]), "en")[0] for part in ("hour", "minute"))
        if minute == "zero":
            return [f"{hour} o'clock", hour]
        return [f"{hour} oh {minute}" if int(match["minute"]) < 10 else f"{hour} {minute}"]
    digits, fraction = match["whole"].replace(",", ""), match["fraction"]
    suffix = (match["suffix"] or "").lower()
    if suffix in ("st", "nd", "rd", "th") and 0 < len(digits) <= _MAX_DIGITS:
        return _colloquial(_spell(int(digits), "en", FormatPurpose.ORDINAL))
    said = _colloquial(_whole(digits, "en")) if digits else [""]
    if "," in match["whole"] or match["currency"] or fraction:  # so it is not a year
        said.sort(key=lambda form: "thousand" not in form)
    elif len(digits) > 1 and not suffix:
        said += [one_by_one := _digits(digits, "en"), one_by_one.replace("zero", "oh")]
    if suffix:
        return [re.sub("y$", "ie", form) + "s" for form in said]
    unit, cents = _MONEY.get(match["currency"], ("", ""))
    unit += "s" if unit and digits != "1" else ""
    if unit and fraction and len(fraction) == 2:
        change = _spell(int(fraction), "en")[0]
        endings = [f"{unit} and {change} {cents}", f"{unit} {change}", change]
        return [f"{said[0]} {ending}" for ending in (endings if int(fraction) else [unit])]
    point = f"point {_digits(fraction, 'en')}" if fraction else ""
    return [f"{form} {point} {unit}" for form in said]


def _colloquial(forms: list[str]) -> list[str]:
    """Add "one hundred and five" and "a hundred and five"."""
    last = r"\b(hundred|thousand|million) (?=[\w-]+( thousand| million|$))(?!thousand|million)"
    joined = [re.sub(last, r"\1 and ", form) for form in forms]
    return [*forms, *joined, *(re.sub(r"^one (?=\w)", "a ", form) for form in joined)]
