"""One thing that may be spelt in two ways: a family, a person, a parent, a sex or a level."""

import difflib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayespen.arrays import Ints
from bayespen.data.doubts.table import Labels, Table
from bayespen.errors import listing

_SEX_HEADER = re.compile(r"(.*[\W_])?(sex|gender)", re.IGNORECASE)
_SEPARATORS = str.maketrans(" -_/:–", "......")


def same_ids(labels: Labels) -> Ints:
    """Codes that are equal for ids that differ only in case, separators or leading zeros.

    II-3, ii.03 and II3 agree. 1-12 and 11-2 do not, nor -1 and 1, nor 3 and 3'.
    """
    # One long text is far quicker than a million short ones.
    text = "\n".join(["", *labels.tolist()])
    if "\n0" not in text and text.encode().replace(b"\n", b"").isdigit():
        return np.arange(len(labels))
    text = text.casefold().replace("\n-", "\n~").translate(_SEPARATORS)
    plain = re.sub(r"\.\.+", ".", re.sub(r"0(?<!\d0)0*(?=\d)", "", text))
    plain = re.sub(r"\.(?:(?<=\d\.)(?!\d)|(?<!\d\.)(?![^\W\d_]))", "", plain)
    if "." not in text and plain == text:
        return np.arange(len(labels))
    return pd.factorize(np.array(plain.split("\n")[1:], dtype=object))[0]


def ids_spelt_two_ways(table: Table) -> Iterator[str]:
    """F-01 and F1 as two families, or II-3 and II.3 as two people of one."""
    for role, things in (("family", "families"), ("id", "people")):
        if role not in table.groups:
            continue
        index, labels = table.groups[role]
        key = same_ids(labels)
        if key.max(initial=-1) + 1 == len(labels):
            continue
        within = table.index("family") if role == "id" else 0
        seen = pd.DataFrame({"within": within, "key": key[index], "label": index})
        seen = seen[table.keep & (index >= 0)].drop_duplicates()
        clashing = seen[seen.duplicated(["within", "key"], keep=False)]
        if len(clashing):
            spelt = labels[clashing.sort_values(["key", "label"])["label"].unique()]
            yield (
                f"{table.column(role)} has ids that differ only in punctuation or leading zeros "
                f"({listing(spelt)}). They are taken to be different {things}. If they are not, "
                "write each id in one way."
            )


def merged_spellings(table: Table) -> Iterator[str]:
    """Say which spellings were read as one."""
    for header, merged in table.merged.items():
        if merged:
            shown = "; ".join(f"{listing(rest)} as {kept!r}" for kept, *rest in merged[:5])
            yield (
                f"column {header!r} has other spellings of what seems one thing, and is read with "
                f"{shown}{' and so on' * (len(merged) > 5)}. If they differ in meaning, rename one."
            )


def stray_levels(table: Table) -> Iterator[str]:
    """A rare level that is one slip of the keyboard from a common one."""
    for header, column in table.covariates.items():
        if not isinstance(column, pd.Categorical) or len(column.categories) > 200:
            continue
        counts = np.bincount(column.codes[table.keep] + 1, minlength=len(column.categories) + 1)[1:]
        for at, level in enumerate(column.categories):
            common = column.categories[counts >= 10 * max(counts[at], 1)] if counts[at] else ()
            if meant := [other for other in common if _one_slip_apart(level, other)]:
                yield (
                    f"column {header!r} has the rare level {level!r} "
                    f"({table.rows(table.keep & (column.codes == at))}), which gets its own "
                    f"coefficient. If it is a typing error for {meant[0]!r}, pass "
                    f"codes={{{header!r}: {{{level!r}: {meant[0]!r}}}}}."
                )


def _one_slip_apart(first: str, second: str) -> bool:
    words = [re.split(r"[\s_-]", text.casefold()) for text in (first, second)]
    differing = [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]]
    if len(words[0]) != len(words[1]) or len(differing) != 1:
        return False
    slip, word = differing[0]
    if slip.strip("?*!'\"") == word:
        return True
    plain = (slip + word).isalpha() and len(word) >= 4 and abs(len(slip) - len(word)) <= 1
    return plain and (
        sorted(slip) == sorted(word) or difflib.SequenceMatcher(None, slip, word).ratio() >= 0.8
    )


def sex_in_two_codings(table: Table) -> Iterator[str]:
    """Words beside numbers, or a third number, which a formula would take for a dose."""
    for header, column in table.covariates.items():
        if not _SEX_HEADER.fullmatch(header):
            continue
        seen = sorted(pd.Series(pd.unique(column[table.keep])).dropna())
        numbers = [value for value in seen if not isinstance(value, str) or value.isdigit()]
        if numbers and len(seen) > 2:
            yield (
                f"column {header!r} holds {listing(seen)}, which are taken as they are. Say which "
                f"code is which sex, in the form codes={{{header!r}: {{CODE: 'F', CODE: 'M'}}}}, "
                "and declare a code for unknown in na_values."
            )
