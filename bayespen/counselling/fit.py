"""What any penetrance for pedigrees, fitted or published, can say about a family."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Ints
from bayespen.data.table.columns import Codes, NaValues
from bayespen.data.table.frames import as_dataframe
from bayespen.errors import check_choice, check_fraction, listing, merging_warnings, warn, working
from bayespen.families.conventions import Conventions
from bayespen.results.fit import Fit
from bayespen.results.tables import check_ages

# The methods import their modules late, because those bring in Numba.
if TYPE_CHECKING:
    from bayespen.counselling.cosegregation import Segregation
    from bayespen.counselling.counselees import Counselees

Headers = Mapping[str, str | None] | None
Scale = Literal["clingen", "jarvik"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyFit(Fit):
    """A `Fit` that can read further families, by the `conventions` of its own."""

    conventions: Conventions | None = None
    # A number for each family of the study, by which to know it again.
    fingerprints: Ints | None = None

    @merging_warnings()
    @working("Computing personal risks")
    def personal_risk(
        self,
        pedigrees: pd.DataFrame,
        ages: ArrayLike,
        ci_prob: float = 0.95,
        *,
        people: Any = None,
        if_tested: bool = False,
        death: pd.DataFrame | None = None,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> pd.DataFrame:
        """Each unaffected person's risk by `ages`, given the tests and the family's history.

        This is a research tool, not a medical device. It takes the model as true and the reported
        history as complete.

        Parameters
        ----------
        pedigrees
            New families or the study's own, laid out as the study was. No proband is needed.
        ages
            The risk is that of an onset between the age at which the person was last known to be
            unaffected and each of these, and so 0 at an age that they have passed.
        ci_prob
            The probability inside the intervals, which show the uncertainty of the penetrance.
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
            "any" is for those who are free of all. `carrier_prob` is that of any genotype at risk.
            Last come `heterozygote_prob` for a recessive gene, and a probability for each of
            several genes or parental origins.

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
        from bayespen.counselling.personal import personal_table

        check_fraction("ci_prob", ci_prob)
        check_choice("if_tested", if_tested, (True, False))
        asked, families = check_ages(ages), self._read(pedigrees, columns, codes, na_values)
        return personal_table(self, families, people, asked, ci_prob, death, if_tested)

    @merging_warnings()
    @working("Summing over the families")
    def cosegregation(
        self,
        pedigrees: pd.DataFrame,
        ci_prob: float = 0.95,
        *,
        scale: Scale = "clingen",
        probands: Any = None,
        gene: str | None = None,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> pd.DataFrame:
        """The evidence that a variant has this penetrance, and is not neutral, from its families.

        The Bayes factor says how much likelier the relatives' test results are if it has, given
        everyone's history and the proband's own result (Thompson, Easton and Goldgar 2003).

        Parameters
        ----------
        pedigrees
            Families with the variant. Each needs a proband who tested positive.
        ci_prob
            The probability inside the intervals, which show the uncertainty of the penetrance.
        scale
            How the evidence is graded: by the Bayesian scale of "clingen", or by the stricter
            thresholds of "jarvik" and Browning, which grade no evidence against.
        probands
            Those in whom the variant was first found: ids, a mask of the rows, or a column of
            flags. By default the column `proband`. A CanRisk file has none, so it is a family's
            only carrier, or else its `target`.
        gene
            The variant to grade, if there are several genes. The others are taken to be causes.
        columns, codes, na_values
            As for `personal_risk`.

        Returns
        -------
        DataFrame
            `family`, `bayes_factor` and `evidence`, with a last row for "all". An uncertain
            penetrance adds `lower` and `upper`, and the factor is then the mean over it.

        Examples
        --------
        Two affected sisters share the variant, and their unaffected sister lacks it:

        >>> import bayespen as bp, pandas as pd
        >>> known = bp.KnownPenetrance(allele_frequency=0.001, risk=0.9, incidence=0.01)
        >>> family = pd.DataFrame({
        ...     "family": 1, "id": [1, 2, 3], "father": 8, "mother": 9,
        ...     "affected": [1, 1, 0], "carrier": [1, 1, 0], "proband": [1, 0, 0],
        ... })
        >>> known.cosegregation(family).round(1)
          family  bayes_factor        evidence
        0      1           3.6  supporting for
        1    all           3.6  supporting for
        """
        check_fraction("ci_prob", ci_prob)
        families = self._read(pedigrees, columns, codes, na_values)
        return self._segregation(families, probands, gene, scale).bayes_factors(ci_prob)

    @merging_warnings()
    @working("Summing over the families")
    def contributions(
        self,
        pedigrees: pd.DataFrame,
        *,
        scale: Scale = "clingen",
        probands: Any = None,
        gene: str | None = None,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> pd.DataFrame:
        """What each tested relative adds to their family's `cosegregation`, whose options it takes.

        Returns
        -------
        DataFrame
            `family`, `id`, `affected` and `result`. `factor` is what their result multiplies the
            Bayes factor by, taking relatives in turn outwards from the proband, so a family's
            factors multiply to its Bayes factor. `bayes_factor_without` and `evidence_without`
            are the family's if this one result were unknown.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> known = bp.KnownPenetrance(allele_frequency=0.001, risk=0.9, incidence=0.01)
        >>> family = pd.DataFrame({
        ...     "family": 1, "id": [1, 2, 3, 4], "father": 8, "mother": 9, "proband": [1, 0, 0, 0],
        ...     "affected": [1, 1, 0, 1], "carrier": [1, 1, 0, None],
        ... })
        >>> known.contributions(family)["factor"].round(1).tolist()
        [2.0, 1.8]
        """
        families = self._read(pedigrees, columns, codes, na_values)
        return self._segregation(families, probands, gene, scale).contributions()

    @merging_warnings()
    @working("Summing over the families")
    def whom_to_test(
        self,
        pedigrees: pd.DataFrame,
        *,
        probands: Any = None,
        gene: str | None = None,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> pd.DataFrame:
        """The untested, ranked by what their test would add to `cosegregation`, with its options.

        Returns
        -------
        DataFrame
            `family`, `id`, `affected` and `died`. `expected_points` is how far the result should
            move the evidence towards the truth, where a point is a factor of 2.08, averaged over a
            causal and a neutral variant. `positive_if_causal` and `positive_if_neutral` are the
            chances of finding it. `if_negative` and `if_positive` are the family's Bayes factors
            afterwards; where tests count copies, the latter is for one, beside `if_two_copies`.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> known = bp.KnownPenetrance(allele_frequency=0.001, risk=0.9, incidence=0.01)
        >>> family = pd.DataFrame({
        ...     "family": 1, "id": [1, 2, 3, 4], "father": 8, "mother": 9, "proband": [1, 0, 0, 0],
        ...     "affected": [1, 1, 0, 1], "carrier": [1, 1, 0, None],
        ... })
        >>> known.whom_to_test(family)[["id", "if_positive"]].round(1).to_numpy().tolist()
        [[4.0, 7.1]]
        """
        families = self._read(pedigrees, columns, codes, na_values)
        return self._segregation(families, probands, gene, "clingen").next_tests()

    @merging_warnings()
    @working("Summing over the families")
    def grade_sensitivity(
        self,
        pedigrees: pd.DataFrame,
        excess_hazard: ArrayLike = (0.25, 0.5, 1, 2),
        allele_frequency: ArrayLike | None = None,
        *,
        scale: Scale = "clingen",
        probands: Any = None,
        gene: str | None = None,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> pd.DataFrame:
        """The `cosegregation` of all the families under other assumptions. It takes those options.

        Parameters
        ----------
        excess_hazard
            Multiples of carriers' hazard in excess of non-carriers'. At 0.5, a hazard ratio of 9
            becomes 5. Non-carriers' hazard stays as it is.
        allele_frequency
            Frequencies to try. By default the one given, a tenth of it and ten times it.

        Returns
        -------
        DataFrame
            `excess_hazard`, the `carrier_risk` of the first disease by age 70 that it gives,
            `allele_frequency`, `bayes_factor` and `evidence`.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> known = bp.KnownPenetrance(allele_frequency=0.001, risk=0.9, incidence=0.01)
        >>> family = pd.DataFrame({
        ...     "family": 1, "id": [1, 2, 3, 4], "father": 8, "mother": 9, "proband": [1, 0, 0, 0],
        ...     "affected": [1, 1, 0, 1], "carrier": [1, 1, 0, None],
        ... })
        >>> known.grade_sensitivity(family, [0.1, 1], 0.001)["bayes_factor"].round(1).tolist()
        [2.1, 3.6]
        """
        excess = _positive("excess_hazard", excess_hazard, np.inf)
        if allele_frequency is not None:
            allele_frequency = _positive("allele_frequency", allele_frequency, 1)
        families = self._read(pedigrees, columns, codes, na_values)
        return self._segregation(families, probands, gene, scale).sensitivity(
            excess, allele_frequency
        )

    @working("Writing the report")
    def family_report(
        self,
        pedigrees: pd.DataFrame,
        path: str | os.PathLike[str],
        ages: ArrayLike | None = None,
        ci_prob: float = 0.95,
        *,
        cosegregation: bool = True,
        title: str | None = None,
        scale: Scale = "clingen",
        probands: Any = None,
        gene: str | None = None,
        people: Any = None,
        death: pd.DataFrame | None = None,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Write one self-contained HTML page on a family: its drawing, results and assumptions.

        The page holds the family's ids, ages and tests. Of more than ten families it shows only
        each one's Bayes factor. The other options are those of `cosegregation` and `personal_risk`.

        Parameters
        ----------
        path
            The file to write. An interrupted write leaves the old one.
        ages
            The ages of the personal risks. By default 50 and 70, or the penetrance's last.
        cosegregation
            Whether to grade the variant. Without that the page needs no proband.
        title
            The page's heading.

        Returns
        -------
        dict
            The page's tables, unrounded, under the names of the methods that give them.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> known = bp.KnownPenetrance(allele_frequency=0.001, risk=0.9, incidence=0.01)
        >>> family = pd.DataFrame({
        ...     "family": 1, "id": [1, 2, 3, 4], "father": 8, "mother": 9, "proband": [1, 0, 0, 0],
        ...     "affected": [1, 1, 0, 1], "carrier": [1, 1, 0, None],
        ... })
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     list(known.family_report(family, f"{folder}/family.html"))
        ['cosegregation', 'contributions', 'whom_to_test', 'grade_sensitivity']
        """
        from bayespen.counselling.report import write_report

        check_fraction("ci_prob", ci_prob)
        return write_report(
            self,
            path,
            title,
            ci_prob,
            read=lambda: self._read(pedigrees, columns, codes, na_values),
            grade=(lambda x: self._segregation(x, probands, gene, scale))
            if cosegregation
            else None,
            risks=(None if ages is None else check_ages(ages), people, death),
        )

    def _read(
        self,
        pedigrees: pd.DataFrame,
        columns: Headers = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> "Counselees":
        from bayespen.counselling.counselees import read_counselees

        data = as_dataframe(pedigrees, "pedigrees")
        if self.conventions is None:
            raise ValueError(
                "This fit is from the prior, or was saved before fits kept what is needed to read "
                "a family. Fit the model again."
            )
        return read_counselees(self, self.conventions, data, columns, codes, na_values)

    def _segregation(
        self, families: "Counselees", probands: Any, gene: str | None, scale: Scale
    ) -> "Segregation":
        from bayespen.counselling.cosegregation import Segregation
        from bayespen.counselling.counselees import fingerprints

        segregation = Segregation.of(self, families, probands, gene, scale)
        if self.fingerprints is not None:
            again = np.isin(fingerprints(families.table), self.fingerprints)
            if again.any():
                warn(
                    f"The penetrance was fitted to family "
                    f"{listing(families.table.pedigree.families[again])} among others, so these "
                    "data count twice, in the variant's favour. Fit it without them."
                )
        return segregation


def _positive(argument: str, values: ArrayLike, below: float) -> Floats:
    numbers = pd.to_numeric(np.ravel(values), errors="coerce")
    if not len(numbers) or not ((numbers > 0) & (numbers < below)).all():
        limit = f" and below {below:g}" * (below < np.inf)
        raise ValueError(f"{argument} must be one or more numbers above 0{limit}, not {values!r}.")
    return np.asarray(numbers, dtype=float)
