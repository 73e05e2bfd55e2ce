"""The words that dates are written with, in the languages of common spreadsheets and agencies."""

import re
import unicodedata
from functools import cache

from .cells import tidy

# English, German, French, Spanish, Italian, Portuguese, Dutch, the Nordic languages, Polish and
# Turkish, without accents. A name may be cut to three letters or more.
_MONTHS = (
    "january januar janner jaenner janvier enero gennaio janeiro januari styczen stycznia ocak",
    "february februar feber fevrier febrero febbraio fevereiro februari luty lutego subat",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca mart",
    "april avril abril aprile kwiecien kwietnia nisan",
    "may mai mayo maggio maio mei maj maja mayis",
    "june juni juin junio giugno junho czerwiec czerwca haziran",
    "july juli juillet julio luglio julho lipiec lipca temmuz",
    "august aout agosto augustus augusti sierpien sierpnia agustos",
    "september septembre septiembre setiembre settembre setembro wrzesien wrzesnia eylul",
    "october oktober octobre octubre ottobre outubro pazdziernik pazdziernika ekim",
    "november novembre noviembre novembro listopad listopada kasim",
    "december dezember decembre diciembre dicembre dezembro desember grudzien grudnia aralik",
)
# The names of a part of a year, by how many of them a year has.
_PARTS = {
    2: "h hy hj half halbjahr halvar semester semestre",
    4: "q qtr qrt quarter quartal quartalsjahr vj vierteljahr t trim trimestre k kv kvartal "
    "kwartaal kwartal",
    12: "m mm month monat mois mes mese maand 月 월",
    52: "w wk cw week woche kalenderwoche semaine semana settimana u uke uge v vecka",
}
PARTS = {word: count for count, words in _PARTS.items() for word in words.split()}
# These mean a week, or else a shorter count: Kalenderwoche or kwartaal, semaine or semestre.
WEEK_OR = {"kw": 4, "s": 2, "sem": 2}
FISCAL = {"fy", "fye", "fiscal", "financial", "gj", "wj", "年度"}
ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_FILLERS = "of de del to year cy jahr st nd rd th er e eme o r 年 년 第"
_MARK = re.compile(r"\s*(\*+|[(\[][a-z ]{1,12}\d?[.]?[)\]]|(?<=\d) ?[aefpr]|jj00)$")
_TOTAL = re.compile(
    r"((grand|sub|sous)[- ]?)?(totals?|totaal|totale|totalt|sum|summe|suma|somme|soma|gesamt\w*"
    r"|insgesamt|zusammen|razem|toplam|average|mean|ytd|合计|合計|总计)"
    r"( general|[ :(]+(all|of|for|\d).*|:)?|all|\S*\d+ total"
)
_LETTERS = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u0131\u0142", "-----il")


def plain(text: str) -> str:
    """Return a label in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", tidy(text).lower().translate(_LETTERS))
    return unicodedata.normalize("NFC", "".join(x for x in letters if not unicodedata.combining(x)))


def unmarked(text: str) -> str:
    """Return a plain label without a mark such as ``*`` or ``(p)``, for provisional."""
    return _MARK.sub("", plain(text))


def tokens(text: str) -> list[str]:
    """Split a label into its numbers and the words that carry meaning."""
    fillers = _FILLERS.split()
    return [x for x in re.findall(r"[0-9]+|[^\W\d_]+", unmarked(text)) if x not in fillers]


@cache
def month_number(word: str) -> int | None:
    """Return the month, from 1, that a plain word names or abbreviates."""
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def is_total(label: object) -> bool:
    """Say whether a row's label names a total or an average."""
    return isinstance(label, str) and _TOTAL.fullmatch(plain(label)) is not None
