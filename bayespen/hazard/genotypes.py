"""The classes of people whose hazards may differ, for up to three genes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespen.arrays import Floats
from bayespen.genetics.inheritance import KINDS
from bayespen.storable import storable

_ONE_GENE = {
    2: ("noncarrier", "carrier"),
    3: ("noncarrier", "heterozygote", "homozygote"),
    4: ("noncarrier", "maternal", "paternal", "homozygote"),
}


@storable("genotypes")
@dataclass(frozen=True, eq=False)
class Genotypes:
    """Every combination of the genes' values, non-carriers first and the last gene fastest."""

    # The variables that formulas see, and each one's mode of inheritance. A gene that acts by its
    # parent of origin has two.
    genes: tuple[str, ...] = ("carrier",)
    inheritance: tuple[str, ...] = ("dominant",)

    @classmethod
    def of(cls, names: Sequence[str], modes: Sequence[str]) -> "Genotypes":
        """The classes of these genes, in the order of `Inheritance.genotype_class`."""
        variables: dict[str, str] = {}
        for name, mode in zip(names, modes, strict=True):
            prefix = f"{name}_" * (len(names) > 1)
            variables |= dict.fromkeys([prefix + v for v in KINDS[mode].variables] or [name], mode)
        return cls(tuple(variables), tuple(variables.values()))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def ranges(self) -> dict[str, tuple[int, ...]]:
        """The values that each variable can take."""
        kinds = zip(self.genes, map(KINDS.__getitem__, self.inheritance), strict=True)
        return {
            gene: (0, 1) if kind.variables else tuple(sorted(set(kind.classes)))
            for gene, kind in kinds
        }

    @cached_property
    def values(self) -> Floats:
        """Genotypes by variables."""
        return np.array(list(itertools.product(*self.ranges.values())), dtype=float)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each genotype's name in tables."""
        if len(self.genes) == 1 or self._by_origin:
            return _ONE_GENE[len(self)]
        return tuple(self._label(row) for row in self.values)

    @property
    def groups(self) -> tuple[str, ...]:
        """The labels that tables show, carriers first.

        A variant from both parents is too rare for a curve of its own.
        """
        origins = [at for at, mode in enumerate(self.inheritance) if KINDS[mode].variables]
        both = (self.values[:, origins[::2]] * self.values[:, origins[1::2]]).sum(axis=1)
        return tuple(label for label, rare in zip(self.labels, both, strict=True) if not rare)[::-1]

    def latent(self, genotype: int) -> dict[str, float]:
        """The variables' values in one genotype."""
        return dict(zip(self.genes, self.values[genotype].tolist(), strict=True))

    def default_formula(self, formula: str) -> str:
        """The formula "carrier" stands for a term for each variable."""
        return " + ".join(self.genes) if formula == "carrier" else formula

    @property
    def _by_origin(self) -> bool:
        """Whether there is one gene, and it acts by its parent of origin."""
        return self.genes == KINDS[self.inheritance[0]].variables

    def _label(self, row: Floats) -> str:
        carried = [
            f"{gene} ×{value:g}" if mode == "additive" else gene
            for gene, mode, value in zip(self.genes, self.inheritance, row, strict=True)
            if value
        ]
        if len(carried) == 1:
            return f"{carried[0]} only"
        return " and ".join(carried) or ("neither" if len(self.genes) == 2 else "none")
