"""How people spell numbers, yes and no, genotypes and missing values."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints

# Marks that programs write for a missing value. `.a` to `.z` are Stata's and SAS's.
BLANK_MARKS = frozenset(
    {"", ".", "..", "?", "??", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "n.a", "nan"}
    | {"<na>", "nat", "null", "\\n", "#n/a", "#na", "#null!", "._"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
MISSING = BLANK_MARKS | {"missing", "unknown", "unk", "not known", "not available"}
# Among numbers 'none' is a blank. Among words it may be a level, or mean "no mutation".
MISSING_AMONG_NUMBERS = MISSING | {"none"}
UNTESTED = frozenset({"untested", "not tested", "not done", "no test", "nt", "pending", "./."})
DASHES = frozenset("-–—−")
SPREADSHEET_ERRORS = frozenset(
    f"#{error}" for error in ["value!", "ref!", "div/0!", "num!", "name?", "spill!", "formula!"]
)
# What questionnaires and registries call an answer that is not there.
NO_ANSWER = re.compile(
    r"(do ?n[o'’]?t|does ?n[o'’]?t|can ?n?[o'’]?t) (know|remember|recall)\b.*|dk|refus(ed|al)\b.*"
    r"|declined|prefer not\b.*|missing (data|value)|unsure|inapplicable"
    r"|no (answer|response|data|information)|not (applicable|answered|ascertained|asked|available"
    r"|collected|known|recorded|reported|specified|stated|sure)"
)

SEXES = dict.fromkeys(["f", "female", "woman"], "F") | dict.fromkeys(["m", "male", "man"], "M")
UNKNOWN_SEX = frozenset(["u", "o", "x", "other", "3", "9", "99", "-1", "-9", "-99", "-999"])
NO_PARENT = frozenset(["0", "-1", "-9", "-99", "-999"])
NOT_A_TWIN = frozenset(["0", "no", "n", "false"])


def _spellings(*meanings: str) -> dict[str, float]:
    return {word: float(value) for value, words in enumerate(meanings) for word in words.split()}


YES_NO = _spellings("no n false f unchecked", "yes y true t checked")
STATUS = YES_NO | _spellings(
    "unaffected notaffected nonaffected unaff control censored healthy", "affected aff case event"
)
PROBAND = YES_NO | _spellings("nonproband relative", "proband")
DEATH = YES_NO | _spellings("alive living", "dead died deceased")
_COPIES = YES_NO | _spellings(
    "noncarrier notcarrier negative neg wt wildtype homref nomutation notdetected",
    "carrier positive pos het heterozygous heterozygote mutation detected hemi hemizygous "
    "hemizygote",
    "hom homozygous homozygote homalt",
)
_ALLELES = _spellings("wt 0 ref", "mut mt 1 alt")

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,4})?|[+-]?inf(inity)?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]*,[0-9]+(e[+-]?[0-9]+)? ?%?")
LEADING_ZERO = re.compile(r"0[0-9]+")
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
# Invisible marks go, and the full-width forms that East Asian keyboards type become ASCII.
_PLAIN_FORMS = dict.fromkeys([0xFEFF, 0x200B]) | {0xFEE0 + code: code for code in range(33, 127)}

_HIGH_CODES = [
    float(digit * width + last)
    for width in range(2, 7)
    for digit, last in ("99", "98", "97", "88", "77")
]
_LOW_CODES = [-9.0, -99.0, -999.0, -9999.0, -88.0, -888.0, -77.0, -777.0]


def text_of(value: object) -> str:
    """A cell as text without stray spaces. 101, 101.0 and '101.0' agree; '007' stays."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        if not value.isascii():  # ü has two spellings in Unicode
            value = unicodedata.normalize("NFC", value.translate(_PLAIN_FORMS))
        text = " ".join(value.split())
        whole = _WHOLE.fullmatch(text) if text.endswith("0") else None
        return whole[1] if whole else text
    if isinstance(value, bool | np.bool_ | Integral):
        return str(value)
    if isinstance(value, Real) or (isinstance(value, Decimal) and not value.is_nan()):
        return repr(float(value) + 0.0).removesuffix(".0")
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def key_of(value: object) -> str:
    """A cell without the case and spacing that do not distinguish it."""
    return text_of(value).casefold()


def squashed(header: object) -> str:
    """A header without case or punctuation."""
    return re.sub(r"[\W_]", "", str(header).casefold())


def is_missing(key: str) -> bool:
    """Whether a cell that should hold a number or a status says that there is none."""
    return key in MISSING or NO_ANSWER.fullmatch(key) is not None


def parse_numbers(keys: Collection[str], percent: bool = False) -> Floats:
    """The numbers that the distinct cells of one column spell, with NaN for the others.

    A comma is a decimal mark, unless every comma in the column could separate thousands.
    """
    commas = any(
        _DECIMAL_COMMA.fullmatch(key) and not _THOUSANDS.fullmatch(key)
        for key in keys
        if "," in key
    )

    def parse(key: str) -> float:
        key = (key.replace(",", ".") if commas else key).replace("−", "-")
        if percent and key.endswith("%") and _NUMBER.fullmatch(key[:-1].rstrip()):
            # In decimal arithmetic, so that 51.3% is the very number that 0.513 is.
            return float(Decimal(key[:-1]).scaleb(-2))
        return float(key) if _NUMBER.fullmatch(key) else np.nan

    return np.array([parse(key) for key in keys], dtype=float)


def may_be_thousands(keys: Iterable[str]) -> bool:
    """Whether some cell, such as 1,234, has two readings."""
    return any(_THOUSANDS.fullmatch(key) for key in keys)


def grouped_count(key: str) -> float:
    """The count in a cell such as 1,054 or 120 000, or NaN."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([, '’]\d{3})+", key)
    return float(re.sub(r"\D", "", key)) if grouped else np.nan


def word(key: str) -> str:
    """A key without the hyphens and spaces that vary in 'non-carrier' and 'wild type'."""
    return re.sub(r"[\s_-]", "", key)


def truth_of(key: str) -> float:
    """1 for 'true' and 0 for 'false', as booleans have, or NaN."""
    return {"false": 0.0, "true": 1.0}.get(key, np.nan)


def unquoted(text: str) -> str:
    """A header without the apostrophe that tells a spreadsheet that `=x` is text."""
    return re.sub(r"^'(?=[=+@-])", "", text)


def copies_of(key: str) -> float:
    """Copies of the variant in a genotype such as 'het' or 'gen1 wt/mut', or NaN."""
    pair = re.fullmatch(r"(?:\S+ )?(\w+) ?[/|] ?(\w+)", key)
    if pair:
        return _ALLELES.get(pair[1], np.nan) + _ALLELES.get(pair[2], np.nan)
    return _COPIES.get(word(key), np.nan)


def missing_codes(values: Floats) -> Bools:
    """Which values, such as 999 or -9, are common missing codes and lie far from all the others.

    Ages may be in any unit, so 999 among ages in months is an age.
    """
    high, low = np.fmax.reduce(values) >= _HIGH_CODES[4], np.fmin.reduce(values) <= -9
    if not (high or low):
        return np.zeros(len(values), dtype=bool)
    outer = np.flatnonzero((values >= _HIGH_CODES[4]) | (values <= -9))
    suspect = np.zeros(len(values), dtype=bool)
    suspect[outer] = np.isin(values[outer], _HIGH_CODES + _LOW_CODES)
    others = values[~suspect & np.isfinite(values)]
    if not len(others):
        return suspect
    # Against the bulk of the others, so that a typing error or a second code cannot hide one.
    low_end, high_end = np.quantile(others, [0.1, 0.9])
    apart = [
        code
        for code in np.unique(values[suspect])
        if not 3 * min(low_end, 0) <= code <= 3 * max(high_end, 0)
        and np.abs(others / code - 1).min() > 0.25
    ]
    return np.isin(values, apart)


def natural_order(keys: Iterable[str]) -> Ints:
    """The order of keys in which numbers come first, by size."""
    keys = list(keys)
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int64)
    sizes = np.array([float(key) if _NUMBER.fullmatch(key) else np.inf for key in keys])
    return order[np.argsort(sizes[order], kind="stable")]
