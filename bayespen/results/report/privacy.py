"""Take people's rows and ids out of a warning, and leave what it says about the study."""

import re
from collections.abc import Collection

from bayespen.results.estimates import Estimates

_QUOTED = r"""(?<!\w)(?:'[^'\n]*'|"[^"\n]*")"""
# `(row 4: 51, row 9: 'II.3' and 2 more)`, whose quoted cells may hold brackets.
_CELL = rf"{_QUOTED}|[^()]"
_ROWS = re.compile(rf"\s*\(rows? (?>{_CELL}|\((?>{_CELL}|\((?>{_CELL})*\))*\))*\)")
_ROW = re.compile(
    r"\b(rows?(?: at positions?)?|famil(?:y|ies)|ids?|person) \d\w*(?:(?:, | and |\.)\d\w*)*"
)
# Text after these names a column, or is the value of an option.
_NAMED = re.compile(rf"((?:[Cc]olumns? |\w=|=\{{)(?:{_QUOTED}(?:, | and )?)+)|({_QUOTED})")
_LISTED_NUMBERS = re.compile(r"(?i)\b(famil(?:y|ies)|people|ids?)(:? \(|: )\d+(?:, \d+)*")


def impersonal_notes(fit: Estimates) -> list[str]:
    """The fit's warnings without rows, cells or ids."""
    known = _vocabulary(fit)
    return list(dict.fromkeys(_impersonal(note, known) for note in fit.notes))


def _impersonal(note: str, known: Collection[str]) -> str:
    def keep_known(found: re.Match[str]) -> str:
        return found[0] if found[1] or found[2][1:-1] in known else "…"

    note = _ROW.sub(r"\1 …", _LISTED_NUMBERS.sub(r"\1\2…", _ROWS.sub("", note)))
    return re.sub(r"…(?:, …)+", "…", _NAMED.sub(keep_known, note))


def _vocabulary(fit: Estimates) -> set[str]:
    """What the report shows anyway. Any other quoted text could be somebody's id."""
    words = {
        *fit.curves.groups,
        *fit._parts(),
        *re.findall(r"'([^']*)'", fit.description.get("columns", "")),
    }
    if covariates := fit.curves.covariates:
        words |= {covariates.formula, *covariates.variables, *covariates.terms, *covariates.latent}
        words |= {level for levels in covariates.levels.values() for level in levels}
    return words
