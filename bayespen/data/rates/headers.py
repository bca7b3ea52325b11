"""What the labels of a published table say: bands of ages or years, sexes, measures and units."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.data.table.values import SEXES, key_of, text_of

BOTH_SEXES = "All"
SEX_WORDS = (
    SEXES
    | dict.fromkeys(["females", "women", "frauen", "weiblich", "femmes", "mujeres", "fmle"], "F")
    | dict.fromkeys(["males", "men", "manner", "mannlich", "hommes", "hombres", "mle"], "M")
    | dict.fromkeys(["all", "both", "persons", "total", "t", "insgesamt", "btsx"], BOTH_SEXES)
    | dict.fromkeys(["both sexes", "all persons", "all sexes", "male and female"], BOTH_SEXES)
)
SEX = re.compile(r"sex|gender|geschlecht|sexe|sexo|sex (name|label)")
BIRTH_YEAR = re.compile(r"(birth )?cohort|birth ?year|year (of birth|born)|yob|born|byear")
PERIOD = re.compile(
    r"((calendar|time|diagnosis|registration|incidence) )?(years?|period)"
    r"( of (diagnosis|death|registration|incidence))?|jahr|annee"
)
NOT_AN_AGE = re.compile(
    r"(all|total|crude|asr|insgesamt|alle|gesamt)\b.*|(age )?(unknown|unk|ns|not stated|missing)"
    r"|.*\b(standardi[sz]ed|adjusted)\b.*|(age )?(not specified|unspecified)"
)
_AGE = r"ages?|age(group|grp|band)s?|alter|alters\w+|edad|leeftijd"
_ONSETS = r"inciden\w+|inzidenz|cases?|registrations?|diagnoses|neuerkrankungen"
_DEATHS = r"deaths?|death(rate)|probdeath|mortalit\w+|dying|sterbe\w+|n?[mq] ?x|l ?x"

# What a header may say that its column holds. The first that matches decides.
_KINDS = {
    "age_end": r"age (end|to|upper|max|hi|high)|(end|to|upper|max) age|to",
    "age": r"age (start|from|lower|min|lo|low)|(start|from|lower|min) age|x|from",
    "aside": r".*\b([lu]?c ?i|[lu]cl|\d+ci|s[ed]|low|high|lo|hi|lower|upper|error|confidence|cum"
    r"|cumulative|qf|flags?|expected|prevalence|ratio|surviving|survival|expectation|expectancy"
    r"|lived|change|of total|standard (pop|population)|n?[adet] ?x)\b.*",
    "adjusted": r".*\b([ew]?asr|standardi[sz]ed|adjusted)\b.*",
    "probability": r".*\b(probability|probdeath|n?q ?x|sterbewahrscheinlichkeit)\b.*",
    "rate": r".*\b(rates?|per(?! (year|annum))|(as)?ir|n?m ?x|deathrate|hazard|taux|tasa|je)\b.*",
    "survivors": r"(.* )?(l ?x|survivors|number of lives)( .*)?",
    "person_years": r"(.* )?(person ?years|pyrs?|pys?|pyears|pyar|pop|population|exposures?"
    r"|bevolkerung)( .*)?",
    "count": r"(.* )?(cases|counts?|events|registrations|numbers?|incidences|deaths|diagnoses"
    r"|observed(?=$)|falle|fallzahl\w*|anzahl)( .*)?|n",
    "unnamed_rate": r"(.* )?(incidence|inzidenz|mortality)( .*)?|crude|age specific",
    "age_like": rf"(.* )?({_AGE})( .*)?",
    "value": r"|val|value|obs value|numeric|fact value numeric|estimate|wert",
}

_SCALES = {"ten": 10.0, "hundred": 1e2, "cent": 1e2, "thousand": 1e3, "mille": 1e3, "k": 1e3}
_SCALES |= {"lakh": 1e5, "million": 1e6, "mio": 1e6, "m": 1e6}
_PER = re.compile(
    r"(?P<per>\b(?:per|je|pro|pour|por)[ _]?|/ ?|(?:\brates?|\bx|×) ?\(?(?=1[0e]))(?:(?:one|a) )?"
    r"(?:(?P<power>10 ?(?:\^|\*\*) ?-?\d|1e[+-]?0?\d)"
    r"|(?P<digits>1,00,000|\d+(?:[ ,.'_]000)*)(?![.,]?\d))?[ _]?"
    rf"(?P<words>(?:(?:{'|'.join(_SCALES)})(?![a-z])[ _-]?)*)"
)
_PER_TIME = re.compile(r"\b(?:per (?:[\d ]*|\w+ )|person |patient )(month|week|day)s?\b")
_IN_A_YEAR = {"month": 12, "week": 365.25 / 7, "day": 365.25}

_N = r"(\d+(?:\.\d+)?)"
_NOISE = re.compile(
    r"\b(aged?s?|born|old|of|jahren?|ans|anos)\b|y(ea)?rs?\b|\by(?=[_\d])|(?<=\d) ?y\b|[\s_*]"
)
_ONWARDS = r"(?:and|or|&|und|et|y) ?(?:over|older|above|more|later|up|alter|mehr|plus|mas)"
# Each pattern, and the first and last value of the band from its numbers. NaN is not stated.
_FORMS: dict[str, Callable[..., tuple[float, float]]] = {
    _N: lambda n: (n, np.nan),
    rf"\[?{_N}(?:[-–—]|to|bis|a){_N}[\])]?|[\[(]{_N},{_N}[)\]]": lambda n, m: (n, m),
    rf"{_N}(?:[-–—]|to|bis)(?:<|under|unter){_N}": lambda n, m: (n, m - 1),
    rf"(?:<|lt|under|unter|below|before|lessthan){_N}": lambda n: (0, n - 1),
    rf"(?:<=|≤|upto){_N}": lambda n: (0, n),
    rf"(?:>|over|above|after){_N}": lambda n: (n + 1, np.inf),
    rf"(?:>=|≥|ge){_N}|\[{_N},inf[\])]": lambda n: (n, np.inf),
    rf"{_N}(?:[-–+]|plus|{_ONWARDS})": lambda n: (n, np.inf),
    r"(\d{3}0)s": lambda n: (n, n + 9),
}
_BAND_IN_HEADER = re.compile(
    rf"(?:under|[<>]=?|[≤≥]) ?\d+|\d+ ?(?:[-–—_]|to) ?\d+|\d+ ?(?:years )?(?:[-–+]|plus|{_ONWARDS})"
    r"|\b(?:19|20)\d\d\b"
)


def plain(label: object) -> str:
    """A label in lower case, without accents, and with `RateAge5To9` as `rate age 5 to 9`."""
    return _plain(text_of(label))


@lru_cache(maxsize=4096)
def _plain(text: str) -> str:
    text = re.sub("⁻?([²³⁴⁵⁶])", lambda power: f"^{unicodedata.digit(power[1])}", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z\d])|(?<=\d)(?=[A-Z][a-z]|[mq]x)", " ", text)
    letters = unicodedata.normalize("NFD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words(label: object) -> str:
    """A label's words, without punctuation."""
    return " ".join(re.findall(r"[^\W_]+", plain(label)))


def kind_of(header: object) -> str:
    """What a header says that its column holds, or "level" if it names no measure."""
    return _kind_of(text_of(header))


@lru_cache(maxsize=4096)
def _kind_of(header: str) -> str:
    if re.search(r"\bn?L ?\(?x\b", header):  # years lived, whereas lx counts the survivors
        return "aside"
    said = words(re.sub(r"(?i)\(95 ?% ?ci\)", "", header))
    kind = next((kind for kind, form in _KINDS.items() if re.fullmatch(form, said)), "level")
    if kind in ("count", "level", "person_years") and units_in(header) - {100.0}:
        return "rate"  # 'Cases/100,000'
    if kind == "age_like" and NOT_AN_AGE.fullmatch(said):
        return "aside"
    return {"unnamed_rate": "rate", "age_like": "age"}.get(kind, kind)


def events_in(text: object) -> set[str]:
    """Which of "onset" and "death" a header or a title speaks of."""
    named = {"onset": _ONSETS, "death": _DEATHS}
    return {events for events, form in named.items() if re.search(rf"\b({form})\b", words(text))}


def units_in(text: object) -> set[float]:
    """The numbers of person-years that a header or a title says its rates are per.

    Examples
    --------
    >>> [units_in(text) for text in ("Rate per 100,000", "per 1 million", "Rate (%)", "95% CI")]
    [{100000.0}, {1000000.0}, {100.0}, set()]
    """
    said = re.sub(r"(?<=[a-z])_|_(?=[a-z])", " ", plain(text))
    units = set()
    for per in _PER.finditer(said):
        scale = math.prod(_SCALES[word] for word in re.findall("[a-z]+", per["words"]))
        number = float(re.sub(r"\D", "", per["digits"] or "1"))
        if per["power"]:
            units.add(10.0 ** int(per["power"][-1]))
        elif per["per"][0] in "pj":
            # 'Per 105' has lost a superscript, and 'per 5 years' is a band of ages.
            if (per["digits"] or per["words"]) and (number == 1 or number % 10 == 0):
                units.add(number * scale)
        elif per["digits"] and re.fullmatch("100+", f"{number * scale:.0f}"):
            units.add(number * scale)
    if not units and re.search(r"(?<![\d ]) ?%|^%|\bpercent", said):
        units.add(100.0)
    if not units and re.search(r"‰|\b1,?000 ?n?[mq] ?\(?x", said):
        units.add(1000.0)
    if not units and re.search(r"\bper person\b", said):
        units.add(1.0)
    if time := _PER_TIME.search(words(text)):
        return {unit / _IN_A_YEAR[time[1]] for unit in units or {1.0}}
    return units


def split_band(header: object) -> tuple[str, str]:
    """The band of ages or years that a header names, or "", and the header's other words."""
    said = re.sub(r"(?<=[a-z])_|_(?=[a-z])", " ", plain(header))
    hidden = _PER.sub(lambda per: " " * len(per[0]) if units_in(per[0]) else per[0], said)
    if mangled := re.fullmatch(r"x(\d+)\.(\d*)", said):  # R's name for 0-4, or for 85+
        return f"{mangled[1]}-{mangled[2]}", ""
    if re.fullmatch(r"\d+", said):
        return said, ""
    if not (band := _BAND_IN_HEADER.search(hidden)):
        return "", said
    rest = re.sub(r"\b(aged?s?|y(ea)?rs?)\b\W*$", "", said[: band.start()])
    rest += re.sub(r"^ ?y(ea)?rs?\b", "", said[band.end() :])
    return band[0], " ".join(rest.split()).strip(" ,:-")


def parse_bands(labels: Iterable[object]) -> tuple[Floats, Floats]:
    """Each band's start, NaN if unreadable, and the end that its label states, NaN for none.

    Examples
    --------
    >>> start, end = parse_bands(["<1 year", "01-04", "5", "85 and over"])
    >>> start.tolist(), end.tolist()
    ([0.0, 1.0, 5.0, 85.0], [0.0, 4.0, nan, inf])
    """
    if isinstance(labels, pd.Series | np.ndarray) and labels.dtype.kind in "iuf":
        start = pd.Series(labels).to_numpy(dtype=float, na_value=np.nan)
        readable = (start >= 0) & np.isfinite(start)
        return np.where(readable, start, np.nan), np.full(len(start), np.nan)
    start, end = np.array([_band(key_of(label)) for label in labels], dtype=float).reshape(-1, 2).T
    return start, end


@lru_cache(maxsize=4096)
def _band(key: str) -> tuple[float, float]:
    text = _NOISE.sub("", re.sub(r"(?<=\d)_(?=\d)", "-", plain(key)))
    for pattern, band in _FORMS.items():
        if match := re.fullmatch(pattern, text):
            return band(*(float(number) for number in match.groups() if number))
    return np.nan, np.nan
