"""A relative's genotype probabilities, from their relation to a genotyped proband."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats
from bayespen.data.table.columns import Columns
from bayespen.errors import check_choice, check_fraction, listing, suggestion
from bayespen.genetics.mendel import GENE_VALUES, Inheritance, merge_copies, relative_genotypes

_PROBAND = "proband,self,index,index case"
# The chances of sharing 0, 1 and 2 alleles by descent, and the words for such relatives.
_SHARING = {
    (0, 1, 0): "parent,child,parent or child,parent child,mother,father,mom,mum,dad,son,daughter,"
    "offspring",
    (0.25, 0.5, 0.25): "sibling,sib,brother,sister,full sibling,full sib,full brother,full sister,"
    "fraternal twin,dizygotic twin,dz twin",
    (0.5, 0.5, 0): "second degree,2nd degree,grandparent,grandmother,grandfather,grandchild,"
    "grandson,granddaughter,aunt,uncle,niece,nephew,half sibling,half sib,half brother,half sister",
    (0.75, 0.25, 0): "third degree,3rd degree,cousin,first cousin,great grandparent,"
    "great grandmother,great grandfather,great grandchild,great aunt,great uncle",
    (1, 0, 0): "unrelated,spouse,partner,husband,wife",
    (0, 0, 1): f"identical twin,monozygotic twin,mz twin,{_PROBAND}",
}
_BY_WORD = {word: sharing for sharing, words in _SHARING.items() for word in words.split(",")}


def _word(label: str) -> str:
    word = " ".join(re.sub(r"[-_/]", " ", label).casefold().split())
    word = re.sub(r"^(maternal|paternal) | relatives?$", "", word).replace("children", "child")
    return word if word in _BY_WORD else word.removesuffix("s")


def marks_proband(columns: Columns) -> Bools:
    """The rows whose `relation` is the proband."""
    index, labels = columns.groups("relation", required=False)
    return np.array([*(_word(label) in _PROBAND.split(",") for label in labels), False])[index]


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
        if _word(label) in _BY_WORD:
            tables[at, :3] = relative_genotypes(np.array(_BY_WORD[_word(label)]), allele_frequency)
        else:
            unknown.append(at)
    if unknown:
        first = labels[unknown[0]]
        # A stepmother is close to a mother only in spelling.
        hint = suggestion(
            _word(first), [w for w in _BY_WORD if abs(len(w) - len(_word(first))) < 2]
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
