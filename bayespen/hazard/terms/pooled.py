"""A pooled term: an effect for each level, such as each variant, from one normal distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Bools, Floats, Ints, Parameters, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import Group, optional_levels, pooled_groups
from bayespen.data.formulas.pooled import MAX_POOLED_LEVELS, NEW_LEVEL, NO_LEVEL
from bayespen.data.formulas.strata import find_level
from bayespen.errors import DataError
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.terms.term import PersonTerm
from bayespen.inference.graph import dimension
from bayespen.inference.priors import HalfNormal, Prior, Priors, label_of
from bayespen.results.curves import SummaryRow

# The places of those without a level, and of those whose level the study has not seen.
_NONE, _NEW = -1, -2


@dataclass(frozen=True, eq=False)
class Pooled(PersonTerm):
    """The values are the levels' effects. Their SD is a further parameter."""

    covariates: Covariates
    genotypes: Genotypes
    # Which of the formula's pooled terms this is.
    position: int
    # A row for each level, indexed by its labels: its `people` and `onsets` among those to whom
    # the term applies, and roughly the `information` on its effect.
    levels: pd.DataFrame

    @classmethod
    def for_study(
        cls,
        covariates: Covariates,
        genotypes: Genotypes,
        position: int,
        people: Floats,
        onsets: Floats,
    ) -> "Pooled":
        """`people` and `onsets` are the expected numbers: genotypes by profiles."""
        group = covariates.groups[position]
        labels = covariates.profiles[list(group.by)]
        slopes = np.array(
            [covariates.slope(group, None, **genotypes.latent(g)) for g in range(len(genotypes))]
        )
        known = (labels != NO_LEVEL).all(axis=1).to_numpy()
        counts = {"people": people * (slopes != 0), "onsets": onsets * (slopes != 0)}
        counts["information"] = onsets * slopes**2
        table = labels.assign(**{f"{k} ": v.sum(axis=0) for k, v in counts.items()})[known]
        table = table.groupby(list(group.by), as_index=False).sum()
        table.columns = [*(f"level {k}" for k in range(len(group.by))), *counts]
        if not 3 <= len(table) <= MAX_POOLED_LEVELS:
            fix = "Merge the rarest levels, or fit a part of the study."
            if len(table) < 3:
                fix = (
                    "Enter the column as an ordinary covariate, or in an interaction with the gene."
                )
            raise DataError(
                f"({group.name}) has {len(table):,} {'level' if len(table) == 1 else 'levels'}. A "
                f"pooled term needs from 3 to {MAX_POOLED_LEVELS:,} to learn how they vary. {fix}"
            )
        return cls(covariates, genotypes, position, table)

    @property
    def group(self) -> Group:
        """The term as the formula has it."""
        return self.covariates.groups[self.position]

    @property
    def parameter(self) -> str:
        return label_of(f"effect({self.group.name})")

    @property
    def sd_name(self) -> str:
        """The SD's name in the summary and among the priors."""
        return f"sd({self.group.name})"

    @property
    def sd_parameter(self) -> str:
        """The SD's name among a fit's parameters."""
        return label_of(self.sd_name)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.parameter, self.sd_parameter

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.levels),)

    @property
    def spans(self) -> Floats:
        """The slope's typical size among the cases."""
        information, onsets = self.levels["information"].sum(), self.levels["onsets"].sum()
        return np.full(self.size, np.sqrt(information / onsets) if onsets else 1.0)

    @property
    def counts(self) -> pd.DataFrame:
        """People and onsets by the levels of the term's innermost column."""
        innermost = self.levels[f"level {len(self.group.by) - 1}"].rename(self.group.by[-1])
        return self.levels[["people", "onsets"]].groupby(innermost).sum()

    def design(self, genotype: int, profiles: pd.DataFrame | None = None, phase: int = 0) -> Any:
        place, slope = self._places(profiles), self._slope(genotype, profiles)
        rows = np.flatnonzero((place >= 0) & (slope != 0))
        return sparse.csr_array((slope[rows], (rows, place[rows])), (len(place), self.size))

    def log_ratio(
        self, parameters: Parameters, genotype: int, profiles: pd.DataFrame | None, phase: int
    ) -> Floats:
        """Someone without a level has the effect 0. A new level's is drawn with `new_level`."""
        place, slope = self._places(profiles), self._slope(genotype, profiles)
        effects = self.values(parameters)[:, place.clip(0)] * (place >= 0)
        if "new_level" in parameters and (place == _NEW).any():
            drawn = parameters[self.sd_parameter] * parameters["new_level"][:, self.position]
            effects = effects + np.outer(drawn, place == _NEW)
        return effects * slope

    def times(self, design: Any, values: Any, state: int) -> Any:
        from bayespen.inference.compat import pm

        # A row has at most one entry, so the product only looks it up.
        entries, place = design.tocoo(), np.zeros(design.shape[0], dtype=np.int64)
        place[entries.row] = entries.col
        name = f"{label_of(self.group.name)}_{state}"
        return (
            pm.Data(f"slope_{name}", design.sum(axis=1)) * values[pm.Data(f"level_{name}", place)]
        )

    def default_priors(self) -> dict[str, Prior]:
        """Levels that differ by a factor of 50 from their middle would hardly be pooled."""
        unit, about = 1 / self.spans[0], "SD of the levels' log hazard ratios"
        return {self.sd_name: HalfNormal(unit, about=about, unit=unit, can_be_fixed=True)}

    def to_pymc(self, priors: Priors) -> Any:
        from bayespen.inference.compat import pm

        sd, name = priors.variable(self.sd_name), label_of(self.group.name)
        dims = dimension(f"level({name})", [":".join(map(str, labels)) for labels in self._labels])
        # Given the SD, each free value has a posterior SD near 1, whether the data or the prior
        # decide it. Neither the centred nor the non-centred form does that for every level.
        information = pm.Data(f"information({name})", self.levels["information"].to_numpy())
        spread = pm.math.sqrt(1 + sd**2 * information)
        free = pm.Normal(f"z({name})", 0.0, spread, dims=dims)
        return pm.Deterministic(self.parameter, free * sd / spread, dims=dims)

    def summary_rows(self, parameters: Parameters) -> list[SummaryRow]:
        sd = parameters[self.sd_parameter]
        return [SummaryRow(self.sd_name, sd, "SD of the log hazard ratio", kind="nonnegative")]

    def _slope(self, genotype: int, profiles: pd.DataFrame | None) -> Floats:
        return self.covariates.slope(self.group, profiles, **self.genotypes.latent(genotype))

    @cached_property
    def _labels(self) -> dict[tuple[Any, ...], int]:
        """Each level's place, by its labels."""
        rows = self.levels.iloc[:, : len(self.group.by)].itertuples(index=False, name=None)
        return {labels: place for place, labels in enumerate(rows)}

    @cached_property
    def _sample_places(self) -> Ints:
        return self._places(self.covariates.profiles[list(self.group.by)])

    def _places(self, profiles: pd.DataFrame | None) -> Ints:
        if profiles is None or profiles is self.covariates.profiles:
            return self._sample_places
        columns = [pd.factorize(profiles[name], use_na_sentinel=False) for name in self.group.by]
        example, index = distinct_rows(*(codes for codes, _ in columns))
        by_column = [
            [self._spelt(name, value) for value in distinct[codes[example]]]
            for name, (codes, distinct) in zip(self.group.by, columns, strict=True)
        ]
        places = [
            _NONE if NO_LEVEL in labels else self._labels.get(labels, _NEW)
            for labels in zip(*by_column, strict=True)
        ]
        return np.array(places, dtype=np.int64)[index]

    def _spelt(self, name: str, value: Any) -> Any:
        if value in (NO_LEVEL, NEW_LEVEL) or name not in self.covariates.levels:
            return value
        levels = self.covariates.levels[name]
        return value if value in self._known[name] else levels[find_level(name, value, levels)]

    @cached_property
    def _known(self) -> dict[str, set[str]]:
        return {name: set(self.covariates.levels.get(name, ())) for name in self.group.by}


def check_levels(
    frame: pd.DataFrame,
    formula: str,
    genotypes: Genotypes,
    probabilities: Floats,
    name_rows: Callable[[Bools], str],
) -> pd.DataFrame:
    """Refuse carriers who lack a level of a gene's pooled term.

    `probabilities` is rows by genotypes. The result is `frame` without the levels of sure
    non-carriers, whose "none" is no variant.
    """
    for name in optional_levels(formula):
        slopes = [g.slope for g in pooled_groups(formula) if name in g.by]
        named = [{v for f in slope for v in f.expression.variables} for slope in slopes]
        if not all(variables & set(genotypes.genes) for variables in named):
            applies: Floats = np.ones(len(frame))
        else:
            genes = np.isin(genotypes.genes, list(set().union(*named)))
            applies = probabilities @ genotypes.values[:, genes].any(axis=1)
        if (lacking := (frame[name] == NO_LEVEL).to_numpy() & (applies >= 0.5)).any():
            raise DataError(
                f"column {name!r} is blank for carriers or likely carriers, who need a level for "
                f"the pooled term: {lacking.sum():,} in all ({name_rows(lacking)}). "
                "Give each one's, or one label such as 'unknown' to all whose level is not known."
            )
        frame = frame.assign(**{name: frame[name].where(applies > 0, NO_LEVEL)})
    return frame
