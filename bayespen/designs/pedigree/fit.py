"""A pedigree model's fit, which also knows who is likely to be a carrier, and to fall ill."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.columns import Codes, NaValues
from bayespen.data.table.frames import as_dataframe
from bayespen.errors import check_choice, check_fraction
from bayespen.families.conventions import Conventions
from bayespen.genetics.genes import Genes
from bayespen.hazard.curves import GenotypeCurves
from bayespen.results.fit import Fit
from bayespen.results.support import Support
from bayespen.results.tables import check_ages
from bayespen.storable import storable


@storable("pedigree_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PedigreeFit(Fit):
    """A `Fit` with each person's carrier probability. A saved one so holds their ids."""

    carriers: pd.DataFrame | None = None
    conventions: Conventions | None = None

    def __post_init__(self) -> None:
        # Fits of release 0.1 kept the frequency here, and the inheritance only in their curves.
        if self.conventions and (frequency := self.conventions.allele_frequency):
            curves = next(iter(self.curves.parts().values()))
            assert isinstance(curves, GenotypeCurves)
            genes = Genes.of(None, curves.genotypes.inheritance[0], frequency)
            upgraded = replace(self.conventions, allele_frequency=None, genes=genes)
            object.__setattr__(self, "conventions", upgraded)

    def carrier_probabilities(self) -> pd.DataFrame:
        """Each person's probability of being a carrier, given the whole family's tests and disease.

        A sampled fit averages over the posterior; the others take the estimate as known. These
        probabilities already use the disease, so never pass them to `KinCohort`.

        Returns
        -------
        DataFrame
            One row per row of the data, under its index: `family`, `id`, `given_tests` (as from
            `pedigree_carrier_probability`) and `given_everything`. Under additive inheritance a
            carrier has one copy or two, and `two_copies` is the probability of the latter. With
            several genes, or by parent of origin, a carrier has any variant, and a further column
            for each gene or origin gives its own probability.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate("pedigrees", families=100, random_seed=1).data
        >>> model = bp.PedigreePenetrance(data, allele_frequency=0.01, hazard_ratio="constant")
        >>> father = model.fit_reference().carrier_probabilities().iloc[1]
        >>> father[["given_tests", "given_everything"]].round(2).tolist()
        [0.67, 0.97]
        """
        if self.carriers is None:
            raise ValueError("Draws from the prior have no carrier probabilities. Use sample().")
        return self.carriers.copy()

    def personal_risk(
        self,
        pedigrees: pd.DataFrame,
        ages: ArrayLike,
        ci_prob: float = 0.95,
        *,
        people: Any = None,
        if_tested: bool = False,
        death: pd.DataFrame | None = None,
        columns: Mapping[str, str | None] | None = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> pd.DataFrame:
        """Each well person's risk by `ages`, given their age, the tests and the family's history.

        This is a research tool, not a medical device. It takes the fitted model as true, tests as
        perfect and the reported history as complete.

        Parameters
        ----------
        pedigrees
            New families or the study's own, laid out as the study was. No proband is needed.
        ages
            The risk is that of an onset between the age at which the person was last known to be
            well and each of these, and so 0 at an age that they have passed.
        ci_prob
            The probability inside the limits, which show the uncertainty of the fit.
        people
            Whose risks to give: ids, a mask of the rows, or a column of flags such as "target".
            By default everyone who is unaffected and has an age, unless a column `dead` or `died`
            marks them.
        if_tested
            Add the risk after a positive and after a negative test of the person themselves. It is
            NaN for a result that the family's tests rule out.
        death
            A life table of death from other causes, as for `absolute_risk`. Columns that split it,
            such as `sex`, are read from `pedigrees`.
        columns
            Headers that differ from the study's, by role: ``{"age": "dx", "age[ovary]": "oc"}``.
            ``{"carrier": None}`` says that nobody was tested.
        codes, na_values
            As for the model. By default the study's own.

        Returns
        -------
        DataFrame
            `family`, `id`, `disease` if there are several, `age`, `carrier_prob`, `estimate`,
            `lower` and `upper`. `if_tested` adds `if_positive` and `if_negative`, each with its
            `_lower` and `_upper`. A disease's risk ignores the others that may come first, and
            "any" is for those who are free of all.

        Examples
        --------
        A woman of 40 whose mother, a carrier, fell ill at 45:

        >>> import bayespen as bp, pandas as pd
        >>> data = bp.simulate("pedigrees", families=100, random_seed=1).data
        >>> model = bp.PedigreePenetrance(data, allele_frequency=0.01, hazard_ratio="constant")
        >>> family = pd.DataFrame({
        ...     "family": 1, "id": [1, 2], "father": 0, "mother": [0, 1], "age": [45, 40],
        ...     "affected": [1, 0], "carrier": [1, None],
        ... })
        >>> risk = model.fit_reference().personal_risk(family, 70, if_tested=True).iloc[0]
        >>> risk[["carrier_prob", "estimate", "if_positive", "if_negative"]].round(2).tolist()
        [0.49, 0.27, 0.49, 0.07]
        """
        from bayespen.counselling import personal
        from bayespen.families.counselees import read_counselees

        check_fraction("ci_prob", ci_prob)
        check_choice("if_tested", if_tested, (True, False))
        asked, data = check_ages(ages), as_dataframe(pedigrees, "pedigrees")
        if self.conventions is None:
            raise ValueError(
                "This fit is from the prior, or was saved before fits kept what personal_risk "
                "needs. Fit the model again."
            )
        curves = {k: v for k, v in self.curves.parts().items() if isinstance(v, GenotypeCurves)}
        needs_tests = self.conventions.needs_tests(columns)
        opened = self.conventions.open(data, columns, codes, na_values)
        family = read_counselees(data, opened, self.conventions, curves, people, needs_tests)
        alive = None
        if death is not None:
            table = LifeTable.from_frame(
                as_dataframe(death, "death"), known=data.columns, events="death"
            )
            alive = personal.survival_by_row(table, data)
        supports: dict[str, Support] = {k: part.support for k, part in self._parts().items()}
        return personal.personal_table(self, supports, family, asked, ci_prob, alive, if_tested)

    def _personal_tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.carriers is None else {"Probability of being a carrier": self.carriers}
