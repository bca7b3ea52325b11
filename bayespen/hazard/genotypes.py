"""The classes of people whose hazards may differ, for one gene or two."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespen.arrays import Floats
from bayespen.genetics.mendel import GENE_VALUES
from bayespen.storable import storable

_ONE_GENE = {2: ("noncarrier", "carrier"), 3: ("noncarrier", "heterozygote", "homozygote")}


@storable("genotypes")
@dataclass(frozen=True, eq=False)
class Genotypes:
    """Every combination of the genes' values, non-carriers first and the last gene fastest."""

    # The genes' names in formulas, and each one's mode of inheritance.
    genes: tuple[str, ...] = ("carrier",)
    inheritance: tuple[str, ...] = ("dominant",)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def ranges(self) -> dict[str, tuple[int, ...]]:
        """The values that each gene can take."""
        modes = zip(self.genes, self.inheritance, strict=True)
        return {gene: tuple(sorted(set(GENE_VALUES[mode]))) for gene, mode in modes}

    @cached_property
    def values(self) -> Floats:
        """Genotypes by genes."""
        return np.array(list(itertools.product(*self.ranges.values())), dtype=float)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each genotype's name in tables."""
        if len(self.genes) == 1:
            return _ONE_GENE[len(self)]
        return tuple(self._label(row) for row in self.values)

    @property
    def groups(self) -> tuple[str, ...]:
        """The labels in the order of a table: carriers first."""
        return self.labels[::-1]

    def latent(self, genotype: int) -> dict[str, float]:
        """The genes' values in one genotype."""
        return dict(zip(self.genes, self.values[genotype].tolist(), strict=True))

    def _label(self, row: Floats) -> str:
        carried = [
            f"{gene} ×{value:g}" if mode == "additive" else gene
            for gene, mode, value in zip(self.genes, self.inheritance, row, strict=True)
            if value
        ]
        if len(carried) == 1:
            return f"{carried[0]} only"
        return " and ".join(carried) or "neither"
