"""Find a formula's pooled terms, such as `(0 + carrier | variant)`, which formulaic rejects."""

import re
from functools import lru_cache

# A variable's value in someone who has no level, as a non-carrier has no variant, and in someone
# whose level the study has not seen.
NO_LEVEL, NEW_LEVEL = "", "(new)"
MAX_POOLED_LEVELS = 5_000

_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", re.DOTALL)
_NAME = re.compile(r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*")
_EXAMPLE = "as in 'carrier + (0 + carrier | variant) + (1 | centre)'"


@lru_cache(maxsize=64)
def split_pooled(text: str) -> tuple[str, tuple[tuple[str, tuple[str, ...]], ...]]:
    """The formula without its pooled terms, and for each of those its left side and its columns.

    `(1 | gene / variant)` stands for `(1 | gene) + (1 | gene:variant)`.

    >>> split_pooled("sex + (0 + carrier | gene / variant)")
    ('sex', (('0 + carrier', ('gene',)), ('0 + carrier', ('gene', 'variant'))))
    """
    if "|" not in text:
        return text, ()
    fixed, pooled = [], []
    for part in _split(text, "+"):
        sides = _split(part[1:-1], "|") if part.startswith("(") and part.endswith(")") else []
        if len(sides) == 2 and all(sides):
            nested: tuple[str, ...] = ()
            for inner in _split(sides[1], "/"):
                nested += tuple(_column(name, part) for name in _split(inner, ":"))
                pooled.append((sides[0], nested))
        elif "|" in _TOKEN.findall(part):
            raise ValueError(
                f"the formula cannot hold {part[:80]!r}. A pooled term stands in its own "
                f"parentheses and is added to the others, {_EXAMPLE}."
            )
        else:
            fixed.append(part)
    return " + ".join(fixed), tuple(pooled)


def _split(text: str, sign: str) -> list[str]:
    """Split at each `sign` that lies outside parentheses and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if token == sign and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _column(text: str, term: str) -> str:
    if not (match := _NAME.fullmatch(text)):
        raise ValueError(
            f"in {term[:80]!r}, only columns' names may follow the bar, {_EXAMPLE}. Join nested "
            "columns with /, and give crossed ones a term each."
        )
    return match[1] or match[2]
