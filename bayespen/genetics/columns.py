"""Read what a table says about genotypes: test results, and relations to a genotyped proband."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.columns import Columns
from bayespen.data.table.values import SEXES
from bayespen.errors import check_choice, check_fraction, listing, suggestion, warn
from bayespen.genetics.inheritance import KINDS, MALE, UNKNOWN, sex_index
from bayespen.genetics.relations import (
    PROBAND_WORDS,
    WORDS,
    paths_of,
    relation_word,
    relative_states,
)

# The kinds for which a relation to the proband is enough. A test does not show a variant's origin.
RelativesMode = Literal["dominant", "recessive", "additive", "x_dominant", "x_recessive"]
RELATIVES_MODES = get_args(RelativesMode)

# Below this allele frequency, fewer than 1 in 10,000 people have two copies.
_RARE = 0.01
# Stands for the state of someone whose copies are blank.
_BLANK = 3


def read_results(
    columns: Columns,
    role: str,
    mode: str,
    frequency: ArrayLike | None = None,
    counts_copies: bool | None = None,
) -> tuple[Floats, bool]:
    """Each row's test result, NaN if untested, and whether the results count copies.

    A column with a 2 in it does, and so does one for which `counts_copies` is known from an earlier
    table. Otherwise 1 means the genotype at risk. `frequency` is the variant's, if it is known.
    """
    result, kind = columns.genotypes(role, required=False), KINDS[mode]
    if (result == 2).any():
        # Two copies are expected of a common allele, and in a disease that needs them.
        rare = np.less(np.nan if frequency is None else frequency, _RARE).any()
        expected = (
            mode == "recessive" or (mode == "additive" and not rare) or columns.declares(role)
        )
        # A man with two copies of an X is refused by name, which says more than the query.
        refused = kind.x_linked and (_sex_of_relatives(columns)[result == 2] == MALE).any()
        if not (expected or refused):
            _query_two_copies(columns, role, result, frequency)
        return result, True
    if kind.flags[1] == 0 and counts_copies is None and (result == 1).any():
        warn(
            f"column {columns.column(role)!r} holds only 0 and 1, so under recessive inheritance 1 "
            "is read as having two copies. Heterozygotes must be 0, or else count copies."
        )
    return result, bool(counts_copies)


def _query_two_copies(
    columns: Columns, role: str, result: Floats, frequency: ArrayLike | None
) -> None:
    """Two copies of a rare variant are very rare, and 2 as a code for a result is not."""
    name, twos = columns.column(role), result == 2
    count, carriers = np.count_nonzero(twos), np.count_nonzero(result > 0)
    otherwise = f"if 2 means two copies, codes={{{name!r}: {{2: 2}}}}."
    if not (result == 0).any():
        # A kin cohort has few tests, which may all be positive.
        (columns.problem if columns.has("father") else warn)(
            f"column {name!r} holds 2 but never 0. If 1 means negative and 2 positive, pass "
            f"codes={{{name!r}: {{1: 0, 2: 1}}}}; if 1 means positive and 2 negative, "
            f"codes={{{name!r}: {{1: 1, 2: 0}}}}; {otherwise}"
        )
        return
    q = np.broadcast_to(np.asarray(np.nan if frequency is None else frequency), len(result))
    # A carrier has a second copy with a chance of about q / 2, or q among carriers' children.
    expected = carriers * q[twos].max()
    too_many = count >= max(10, (carriers - count) / 4) and not count < 3 * expected
    if too_many or (q[twos] < _RARE).any() or count > 3 + 5 * expected:
        warn(
            f"column {name!r} gives {count:,} {'people' if count > 1 else 'person'} two copies of "
            f"the variant ({columns.rows(twos)}), which is unlikely for one so rare. If 0 means "
            f"untested, 1 negative and 2 positive, pass "
            f"codes={{{name!r}: {{0: None, 1: 0, 2: 1}}}}; "
            "if 0 means untested, 1 positive and 2 negative, as in BayesMendel, "
            f"codes={{{name!r}: {{0: None, 1: 1, 2: 0}}}}; {otherwise}"
        )


def marks_proband(columns: Columns) -> Bools:
    """The rows whose `relation` is the proband."""
    index, labels = columns.groups("relation", required=False)
    return np.array([*(relation_word(label) in PROBAND_WORDS for label in labels), False])[index]


def read_test_classes(
    columns: Columns, role: str, mode: str, frequency: float | None = None
) -> Floats:
    """Each row's class by its own test, or NaN if untested."""
    kind, (result, counts_copies) = KINDS[mode], read_results(columns, role, mode, frequency)
    classes = np.full(4, np.nan)
    if not kind.x_linked:
        classes[list((0, 1, 2) if counts_copies else kind.flags)] = kind.classes
        return classes[np.nan_to_num(result, nan=_BLANK).astype(int)]
    classes[:3], sex = kind.classes, _sex_of_relatives(columns)
    if kind.classes[1] != kind.classes[2]:
        _require_sex(columns, "sex", (result == 1) & (sex == UNKNOWN), mode)
    return classes[_states(columns, role, result, sex)]


def read_classes(
    columns: Columns, proband_role: str, frequency: float, mode: str, required: bool | Bools = True
) -> Floats:
    """Rows by classes: each relative's probabilities, or NaN where a value is blank.

    They follow from `relation` and the proband's copies, and for an X-linked gene from the roles
    `sex` and `proband_sex`.
    """
    check_fraction("allele_frequency", frequency)
    kind, (relation, labels) = KINDS[mode], columns.groups("relation", required)
    paths = [*map(paths_of, labels), []]
    _refuse_unknown_relations(columns, relation, labels, paths, required)
    sex = proband_sex = np.full(len(columns), UNKNOWN)
    if kind.x_linked:
        sex, proband_sex = _read_sex(columns, "sex"), _read_sex(columns, "proband_sex")
    copies = columns.genotypes(proband_role, required)
    proband = _states(columns, proband_role, copies, proband_sex)

    def meanings(row: int, sex: int, proband_sex: int) -> Floats:
        tables = relative_states(paths[relation[row]], sex, proband_sex, mode, frequency)
        return np.reshape(tables, (-1, 3, 3))[:, proband[row]] @ to_class

    to_class = np.eye(max(kind.classes) + 1)[list(kind.classes)]
    example, group = distinct_rows(relation, proband, sex, proband_sex)
    found = np.full((len(example), to_class.shape[1]), np.nan)
    doubt = np.full(len(example), "", dtype=object)
    for at, row in enumerate(example):
        if not paths[relation[row]] or proband[row] == _BLANK:
            continue
        # One copy is another state in a man than in a woman.
        unsure = kind.x_linked and proband_sex[row] == UNKNOWN and copies[row] == 1
        chances = meanings(row, sex[row], proband_sex[row])
        if not len(chances):
            doubt[at] = "contradiction"
        elif _agree(chances) and not (unsure and paths[relation[row]][0].steps != "x"):
            found[at] = chances[0]
        elif proband_sex[row] == UNKNOWN:
            doubt[at] = "proband_sex"
        else:
            either = (meanings(row, each, proband_sex[row]) for each in range(UNKNOWN))
            doubt[at] = "sex" if sex[row] == UNKNOWN and all(map(_agree, either)) else "relation"
    doubt = np.where(required, doubt[group], "")
    for role in ("sex", "proband_sex"):
        _require_sex(columns, role, doubt == role, mode)
    columns.check(
        doubt == "contradiction", ("relation", "sex", "proband_sex"), "agree on who is a man"
    )
    columns.check(
        doubt == "relation",
        "relation",
        "say through whom each relative is related, since the gene is X-linked",
        """Write "maternal aunt", "sister's son", "daughter's son" or "mother's sister's son".""",
    )
    return found[group]


def _agree(chances: Floats) -> bool:
    return np.allclose(chances, chances[:1], rtol=1e-12, atol=0)


def _states(columns: Columns, role: str, copies: Floats, sex: Ints) -> Ints:
    """The state of people with so many copies. `sex` is unknown unless the gene is X-linked."""
    columns.check(
        (copies == 2) & (sex == MALE),
        role,
        "give a man at most one copy of an X-linked variant",
        "Write 1 for a man who has the variant, or correct his sex.",
    )
    states = np.where(sex == MALE, np.minimum(2 * copies, 2), copies)
    return np.nan_to_num(states, nan=_BLANK).astype(int)


def _read_sex(columns: Columns, role: str) -> Ints:
    index, labels = columns.groups(role, required=False)
    return sex_index([*(SEXES.get(label.casefold()) for label in labels), None])[index]


def _sex_of_relatives(columns: Columns) -> Ints:
    """From the column of sexes, or else from a word such as "son"."""
    relation, labels = columns.groups("relation", required=False)
    implied = [paths[0].sexes[-1] if paths else UNKNOWN for paths in [*map(paths_of, labels), []]]
    sex = _read_sex(columns, "sex")
    return np.where(sex == UNKNOWN, np.array(implied)[relation], sex)


def _require_sex(columns: Columns, role: str, blank: Bools, mode: str) -> None:
    whose = "proband's" if role == "proband_sex" else "relative's"
    if columns.has(role):
        columns.check(
            blank,
            role,
            f"give the {whose} sex as F or M, since the gene is X-linked",
            "Say what other codes mean, in the form "
            f"codes={{{columns.column(role)!r}: {{1: 'M', 2: 'F'}}}}.",
        )
    elif blank.any():
        columns.problem(
            f"inheritance={mode!r} needs the {whose} sex ({columns.rows(blank)}). Give it with "
            f"{role}=..."
        )


def _refuse_unknown_relations(
    columns: Columns, index: Ints, labels: Any, paths: list, required: bool | Bools
) -> None:
    unknown = [at for at in range(len(labels)) if not paths[at]]
    if not unknown:
        return
    first, word = labels[unknown[0]], relation_word(labels[unknown[0]])
    # A stepmother is close to a mother only in spelling.
    hint = suggestion(word, [known for known in WORDS if abs(len(known) - len(word)) < 2])
    columns.check(
        np.isin(index, unknown) & required,
        "relation",
        "name a relation such as parent, sibling, child or second degree",
        f"Not understood: {listing(labels[unknown])}.{hint} "
        "Parents and children differ from siblings, so 'first degree' is not enough, and step, "
        "adoptive and in-law relatives are 'unrelated'. Say which relation each one is, in "
        f"the form codes={{{columns.column('relation')!r}: {{{first!r}: ...}}}}.",
    )


def carrier_probability(
    relation: str | ArrayLike,
    proband_genotype: int | ArrayLike,
    allele_frequency: float,
    inheritance: RelativesMode = "dominant",
    *,
    sex: str | ArrayLike | None = None,
    proband_sex: str | ArrayLike | None = None,
) -> Any:
    """The Mendelian probability that a proband's relative has the genotype at risk.

    Parameters
    ----------
    relation
        "parent", "sibling", "child", "second degree" or "third degree", or an everyday word such
        as "mother", "half-brother", "aunt", "cousin" or "spouse". One value, or one per person.
        Beyond the first degree, an X-linked gene needs the way through the family, as in "maternal
        aunt", "sister's son" or "mother's sister's son".
    proband_genotype
        The proband's copies of the variant: 0, 1 or 2. One value, or one per person.
    allele_frequency
        The variant's frequency among alleles, in a population that mates at random.
    inheritance
        "dominant" and "additive" give the probability of at least one copy, "recessive" of two.
        "x_dominant" gives that of at least one copy of an X-linked variant, and "x_recessive" that
        of one in a man or two in a woman.
    sex, proband_sex
        "F" or "M", for an X-linked gene. One value, or one per person. A word such as "brother"
        gives the relative's sex by itself.

    Returns
    -------
    float, array or Series
        A Series if an argument is one, with its index.

    Examples
    --------
    >>> import bayespen as bp
    >>> bp.carrier_probability(["mother", "brother"], 1, allele_frequency=0.02).round(4)
    array([0.51  , 0.5149])

    The mother, sister and father of a man with an X-linked variant:

    >>> relatives = ["mother", "sister", "father"]
    >>> bp.carrier_probability(relatives, 1, 0.001, "x_dominant", proband_sex="M").round(3)
    array([1.   , 0.501, 0.001])
    """
    check_choice("inheritance", inheritance, RELATIVES_MODES)
    given = {"relation": relation, "proband_genotype": proband_genotype}
    sexes = {"sex": sex, "proband_sex": proband_sex}
    given |= {name: value for name, value in sexes.items() if value is not None}
    # Columns of polars and Arrow.
    given = {k: np.asarray(v) if hasattr(v, "null_count") else v for k, v in given.items()}
    series = [value for value in given.values() if isinstance(value, pd.Series)]
    lengths = {len(value) for value in given.values() if np.ndim(value)}  # type: ignore[arg-type]
    if len(lengths) > 1 or not all(series[0].index.equals(each.index) for each in series):
        raise ValueError(f"{' and '.join(given)} must describe the same rows.")
    index = series[0].index if series else pd.RangeIndex(max(lengths, default=1))
    columns = Columns(pd.DataFrame(given, index=index), {name: name for name in given})
    classes = read_classes(columns, "proband_genotype", allele_frequency, inheritance)
    columns.finish()
    probability = classes[:, 1:].sum(axis=1).clip(max=1)
    if series:
        return pd.Series(probability, index=index, name="carrier_prob")
    return probability if lengths else float(probability[0])
