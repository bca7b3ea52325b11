"""Read what a table says about genotypes: test results, and relations to a genotyped proband."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.columns import Columns
from bayespen.errors import check_choice, check_fraction, listing, suggestion, warn
from bayespen.genetics.inheritance import KINDS
from bayespen.genetics.mendel import GENE_VALUES, Inheritance, merge_copies, relative_genotypes
from bayespen.genetics.relations import PROBAND_WORDS, SHARING, relation_word

# Below this allele frequency, fewer than 1 in 10,000 people have two copies.
_RARE = 0.01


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
        # Two copies are expected in those who have a disease that needs them.
        if mode not in ("recessive", "additive") and not columns.declares(role):
            _query_two_copies(columns, role, result, frequency)
        return result, True
    if kind.flags[1] == 0 and counts_copies is None and (result == 1).any():
        warn(
            f"column {columns.column(role)!r} holds only 0 and 1, so under recessive inheritance 1 "
            "is read as having two copies. Heterozygotes must be 0, or else count copies."
        )
    return result, bool(counts_copies)


def read_tests(columns: Columns, role: str, inheritance: str) -> tuple[Floats, Ints]:
    """Each row's test result, NaN if untested, and the result that 0, 1 and 2 copies would give."""
    result, counts_copies = read_results(columns, role, inheritance)
    return result, np.arange(3) if counts_copies else np.array(KINDS[inheritance].flags)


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


def read_copies(
    columns: Columns, genotype_role: str, allele_frequency: float, required: bool | Bools = True
) -> Floats:
    """Rows by copies (0, 1, 2): each relative's probabilities, or NaN where a value is blank."""
    check_fraction("allele_frequency", allele_frequency)
    index, labels = columns.groups("relation", required)
    proband = columns.genotypes(genotype_role, required)
    tables = np.full((len(labels) + 1, 4, 3), np.nan)
    unknown = []
    for at, label in enumerate(labels):
        if relation_word(label) in SHARING:
            tables[at, :3] = relative_genotypes(
                np.array(SHARING[relation_word(label)]), allele_frequency
            )
        else:
            unknown.append(at)
    if unknown:
        first = labels[unknown[0]]
        # A stepmother is close to a mother only in spelling.
        hint = suggestion(
            relation_word(first),
            [w for w in SHARING if abs(len(w) - len(relation_word(first))) < 2],
        )
        columns.check(
            np.isin(index, unknown) & required,
            "relation",
            "name a relation such as parent, sibling, child or second degree",
            f"Not understood: {listing(labels[unknown])}.{hint} "
            "Parents and children differ from siblings, so 'first degree' is not enough, and step, "
            "adoptive and in-law relatives are 'unrelated'. Say which relation each one is, in "
            f"the form codes={{{columns.column('relation')!r}: {{{first!r}: ...}}}}.",
        )
    return tables[index, np.nan_to_num(proband, nan=3).astype(int)]


def carrier_probability(
    relation: str | ArrayLike,
    proband_genotype: int | ArrayLike,
    allele_frequency: float,
    inheritance: Inheritance = "dominant",
) -> Any:
    """The Mendelian probability that a proband's relative has the genotype at risk.

    Parameters
    ----------
    relation
        "parent", "sibling", "child", "second degree" or "third degree", or an everyday word such
        as "mother", "half-brother", "aunt", "cousin" or "spouse". One value, or one per person.
    proband_genotype
        The proband's copies of the variant: 0, 1 or 2. One value, or one per person.
    allele_frequency
        The variant's frequency among alleles, in a population that mates at random.
    inheritance
        "dominant" and "additive" give the probability of at least one copy, "recessive" of two.

    Returns
    -------
    float, array or Series
        A Series if an argument is one, with its index.

    Examples
    --------
    >>> import bayespen as bp
    >>> bp.carrier_probability(["mother", "brother"], 1, allele_frequency=0.02).round(4)
    array([0.51  , 0.5149])
    """
    check_choice("inheritance", inheritance, GENE_VALUES)
    given = {"relation": relation, "proband_genotype": proband_genotype}
    # Columns of polars and Arrow.
    given = {k: np.asarray(v) if hasattr(v, "null_count") else v for k, v in given.items()}
    series = [value for value in given.values() if isinstance(value, pd.Series)]
    lengths = {len(value) for value in given.values() if np.ndim(value)}  # type: ignore[arg-type]
    if len(lengths) > 1 or (len(series) == 2 and not series[0].index.equals(series[1].index)):
        raise ValueError("relation and proband_genotype must describe the same rows.")
    index = series[0].index if series else pd.RangeIndex(max(lengths, default=1))
    columns = Columns(pd.DataFrame(given, index=index), {name: name for name in given})
    copies = read_copies(columns, "proband_genotype", allele_frequency)
    columns.finish()
    probability = merge_copies(copies, inheritance)[:, 1:].sum(axis=1).clip(max=1)
    if series:
        return pd.Series(probability, index=index, name="carrier_prob")
    return probability if lengths else float(probability[0])
