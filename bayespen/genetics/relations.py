"""The words for relatives, and a relative's genotype given the proband's.

A relation is a path from the proband: U is a step up to a parent, D one down to a child, and S one
sideways to a full sibling. A path that turns from U to D leads to a half relative.
"""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Floats
from bayespen.genetics.inheritance import FEMALE, KINDS, MALE, UNKNOWN, Inheritance

PROBAND_WORDS = ("proband", "self", "index", "index case")
_SAME, _UNRELATED = "=", "x"
# The paths that words may mean, and the words: for either sex, for a woman, for a man.
_WORDS = {
    "U": "parent | mother, mom, mum | father, dad",
    "D": "child, offspring | daughter | son",
    "U D": "parent or child, parent child",
    "S": "sibling, sib, full sibling, full sib, fraternal twin, dizygotic twin, dz twin"
    " | sister, full sister | brother, full brother",
    "UU": "grandparent | grandmother | grandfather",
    "DD": "grandchild | granddaughter | grandson",
    "US": " | aunt | uncle",
    "SD": " | niece | nephew",
    "UD": "half sibling, half sib | half sister | half brother",
    "UU DD US SD UD": "second degree, 2nd degree",
    "USD": "cousin, first cousin",
    "UUU": "great grandparent | great grandmother | great grandfather",
    "DDD": "great grandchild",
    "UUS": " | great aunt | great uncle",
    "USD UUU DDD UUS": "third degree, 3rd degree",
    _UNRELATED: "unrelated, spouse, partner | wife | husband",
    _SAME: ", ".join(["identical twin, monozygotic twin, mz twin", *PROBAND_WORDS]),
}
WORDS = {
    word.strip(): (paths.split(), sex)
    for paths, by_sex in _WORDS.items()
    for sex, words in zip((UNKNOWN, FEMALE, MALE), by_sex.split("|"), strict=False)
    for word in words.split(",")
    if word.strip()
}


class Path(NamedTuple):
    """The steps from the proband to a relative, and the sex of the person whom each one reaches."""

    steps: str
    sexes: tuple[int, ...]


def relation_word(label: str) -> str:
    """A label as `WORDS` spells it: `aunt` for `Maternal aunts`."""
    word = " ".join(re.sub(r"[-_/]", " ", label).casefold().split())
    word = re.sub(r"^(maternal|paternal) | relatives?$", "", word).replace("children", "child")
    return word if word in WORDS else word.removesuffix("s")


def paths_of(label: str) -> list[Path]:
    """What a label such as "maternal aunt" or "sister's son" may mean. None if not understood."""
    words = [relation_word(part) for part in re.split(r"['’]s\s+", label.casefold())]
    if not all(word in WORDS for word in words):
        return []
    if len(words) > 1:
        steps = "".join("?".join(WORDS[word][0]) for word in words)
        # A mother's son may be a brother or a half-brother.
        direct = len(steps) == len(words) and re.fullmatch("U+|D+|U*SD*", steps)
        return [Path(steps, tuple(WORDS[word][1] for word in words))] if direct else []
    meanings, sex = WORDS[words[0]]
    side = {"maternal": FEMALE, "paternal": MALE}.get(label.strip().casefold()[:8], UNKNOWN)
    paths = []
    for steps in meanings:
        between = [UNKNOWN] * (len(steps) - 1)
        if between and steps[0] == "U":
            between[0] = side
        paths.append(Path(steps, (*between, sex)))
    return paths


def relative_states(
    paths: list[Path], sex: int, proband_sex: int, mode: str, frequency: float
) -> list[Floats]:
    """P(relative's state | proband's state), indexed [proband, relative], under each meaning.

    For an X-linked gene, each way of filling in the unknown sexes is a meaning of its own. Meanings
    that contradict a given sex are left out.
    """
    founders, tables = Inheritance.of(mode, frequency).founders[0], []
    for steps, sexes in paths:
        # On an autosome everyone inherits as women do on the X.
        choices = [[FEMALE]] * (len(steps) + 1)
        if KINDS[mode].x_linked:
            given = [[proband_sex], *([each] for each in sexes[:-1]), [sexes[-1], sex]]
            choices = [[s for s in (FEMALE, MALE) if {*known} <= {s, UNKNOWN}] for known in given]
        for people in itertools.product(*choices):
            if steps == _SAME and people[0] != people[1]:
                continue
            none, one, both = _sharing(steps, people, KINDS[mode].x_linked)
            # The chance that an allele of the proband's is the variant, and that of the relative's
            # other allele. A man has no other, and is in the state of a homozygote.
            shared = np.arange(3) / 2
            hemizygous = np.column_stack([1 - shared, 0 * shared, shared])
            with_other = [np.convolve([1 - p, p], [1 - frequency, frequency]) for p in shared]
            one_shared = hemizygous if people[-1] == MALE else np.array(with_other)
            tables.append(none * founders[people[-1]] + one * one_shared + both * np.eye(3))
    return tables


def _sharing(steps: str, people: tuple[int, ...], x_linked: bool) -> tuple[float, float, float]:
    """The chances that the people at a path's ends share 0, 1 and 2 alleles by descent."""
    if steps in (_SAME, _UNRELATED):
        return (0.0, 0.0, 1.0) if steps == _SAME else (1.0, 0.0, 0.0)
    alleles = {FEMALE: 2, MALE: 1}

    def comes_from(child: int, parent: int) -> float:
        """The chance that one of the child's alleles, taken at random, is from this parent."""
        return 0.5 if child == FEMALE else float(parent == FEMALE)

    def link(step: str, near: int, far: int) -> float:
        if step != "S":
            return comes_from(near, far) if step == "U" else comes_from(far, near)
        parents = (FEMALE, MALE if x_linked else FEMALE)
        return sum(comes_from(near, p) * comes_from(far, p) / alleles[p] for p in parents)

    # The chance that two alleles, one from each end, are copies of one of their ancestor's.
    kinship = math.prod(map(link, steps, people, people[1:]))
    kinship /= 1 if "S" in steps else alleles[people[steps.count("U")]]
    both = (0.5 if x_linked else 0.25) * (steps == "S" and MALE not in people)
    one = kinship * alleles[people[0]] * alleles[people[-1]] - 2 * both
    return 1 - one - both, one, both
