"""The table that is peeled, in NumPy. Given the state, a person's diseases are independent."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.designs.pedigree.families import Families
from bayespen.hazard.likelihood import Likelihood

# Carrier probabilities are averaged over this many evenly spaced draws.
_AVERAGED_DRAWS = 500


@dataclass(frozen=True)
class Table:
    """Rows of `PeelingRows` by genotype classes and levels of the polygene, at one point."""

    log_likelihood: Floats
    penalty: float
    # From weights of that shape to the gradient of Σ weights·log_likelihood − penalty.
    gradient: Callable[[Floats], Floats]


class JointLikelihood:
    """A function of one vector, which holds each disease's in turn."""

    def __init__(self, families: Families) -> None:
        rows, self._levels = families.rows, len(families.genotypes.model.levels)
        pairs = zip(families.diseases, rows.records, strict=True)
        self.parts = [Likelihood(disease.hazard, records) for disease, records in pairs]
        self.start = np.concatenate([part.start for part in self.parts])
        self.lower = np.concatenate([part.lower for part in self.parts])
        self.upper = np.concatenate([part.upper for part in self.parts])
        self._splits = np.cumsum([len(part.start) for part in self.parts])[:-1]
        joined = () if rows.joined is None else zip(rows.joined, self.parts, strict=True)
        self._picks = [_picking(row, len(part.records)) for row, part in joined]

    def split(self, point: Floats) -> list[tuple[Likelihood, Floats]]:
        """Each disease's likelihood, and its share of `point`."""
        return list(zip(self.parts, np.split(point, self._splits), strict=True))

    def parameters(self, point: Floats) -> Parameters:
        """The named parameters that the curves take."""
        named = {k: v for part, x in self.split(point) for k, v in part.parameters(x).items()}
        # Draws are counted on a parameter, so a model without any has an empty one.
        return named or {"coefficient": point}

    def point(self, parameters: Parameters) -> Floats:
        """The inverse of `parameters`."""
        return np.concatenate([part.point(parameters) for part in self.parts])

    def evaluate(self, point: Floats) -> Table:
        """The table at `point`."""
        parts = [part.evaluate(values) for part, values in self.split(point)]
        penalty, tables = sum(part.penalty for part in parts), [p.log_likelihood.T for p in parts]
        if not self._picks:
            return Table(np.ascontiguousarray(tables[0]), penalty, lambda w: parts[0].gradient(w.T))
        rows, classes = self._picks[0].shape[0], len(parts[0].exposure)
        # A disease without a polygene is the same at every level.
        total = np.zeros((rows, classes, self._levels))
        for pick, table in zip(self._picks, tables, strict=True):
            total += (pick @ table).reshape(rows, classes, -1)

        def gradient(weights: Floats) -> Floats:
            by_class = weights.reshape(total.shape).sum(axis=2)
            return np.concatenate(
                [
                    part.gradient((pick.T @ (by_class if table.shape[1] == classes else weights)).T)
                    for part, pick, table in zip(parts, self._picks, tables, strict=True)
                ]
            )

        return Table(total.reshape(rows, -1), penalty, gradient)


def _picking(record: Ints, records: int) -> sparse.csr_array:
    """The matrix that gives each row its record's values, or zeros."""
    rows = np.flatnonzero(record >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, record[rows])), (len(record), records))


def carrier_table(
    families: Families, likelihood: JointLikelihood, draws: Parameters
) -> pd.DataFrame:
    """What `carrier_probabilities` returns, averaged over the draws."""
    table, genotypes = families.table, families.diseases[0].hazard.options.genotypes
    count = len(next(iter(draws.values())))
    total = np.zeros((len(table.row), len(genotypes)))
    for at in np.linspace(0, count - 1, min(count, _AVERAGED_DRAWS)).astype(int):
        point = likelihood.point({name: values[at] for name, values in draws.items()})
        probability = families.sums[0].peel(likelihood.evaluate(point).log_likelihood)[1]
        total += probability.reshape(*total.shape, -1).sum(axis=2)
    tests = table.to_rows(table.genotypes.class_probabilities())
    everything = table.to_rows(total / total.sum(axis=1, keepdims=True))

    index = table.columns.data.index[table.row[table.listed]]
    carriers = table.labels.iloc[table.listed].set_axis(index)
    carriers = carriers.assign(given_tests=1 - tests[:, 0], given_everything=1 - everything[:, 0])
    if len(genotypes.genes) > 1:
        by_gene = everything @ (genotypes.values > 0)
        return carriers.assign(**dict(zip(genotypes.genes, by_gene.T, strict=True)))
    return carriers.assign(two_copies=everything[:, 2]) if len(genotypes) > 2 else carriers
