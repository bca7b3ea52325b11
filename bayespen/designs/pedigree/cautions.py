"""Signs that conditioning on the probands is not correction enough."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import betainc, exprel, ndtri

from bayespen.arrays import Floats, Parameters
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.pedigree.families import Families, Phenotype
from bayespen.designs.pedigree.options import subject
from bayespen.errors import about, warn
from bayespen.genetics.pedigree import NOBODY, Pedigree
from bayespen.hazard.likelihood import Likelihood
from bayespen.hazard.records import make_records
from bayespen.inference.graph import tally
from bayespen.inference.replicates import censoring_ages

# The one-sided level of each test.
_LEVEL = 0.005
# "Far fewer" families are under this share of those predicted.
_FAR_FEWER = 0.7
# The step of derivatives by differences.
_STEP = 1e-5
_PROBES, _CENSORING_DRAWS = 4, 15


def warn_about_ascertainment(families: Families, parameters: Parameters) -> None:
    """Test a fit under the proband's correction for the two faults that inflate its risks."""
    families = families.pilot() or families
    if not (families.rules[families.genotypes.pedigree.family] == "proband").any():
        return
    for disease in families.diseases:
        with about(subject(disease.name)):
            _judge(Residuals(families, disease, parameters))


def _judge(residuals: "Residuals") -> None:
    for others, (observed, expected, p_value) in enumerate(residuals.small_families()):
        if p_value < _LEVEL and observed < _FAR_FEWER * expected:
            which = ["a single case (none", "one or two cases (at most one"][others]
            warn(
                f"Only {observed:.0%} of the families have {which} besides the probands), where "
                f"the fit predicts {expected:.0%}. They seem to have been chosen for having "
                'several cases, and ascertainment="proband" then overstates the risk. Use '
                'ascertainment="min_cases" if you know the rule, or else "retrospective" with '
                "population=."
            )
            break
    if not residuals.disease.hazard.curves.polygene and (z := residuals.clustering()) > ndtri(
        1 - _LEVEL
    ):
        warn(
            f"Cases cluster in families beyond what the variant explains (z = {z:.1f}). Families "
            "found through a case then share other risk factors, which the fit credits to the "
            'variant. Add a polygene, with polygene_sd="estimate" or a published SD. An '
            "allele_frequency that is too low looks the same."
        )


class Residuals:
    """One disease's cases in the families found through a proband, against the fit's.

    Its tables are people by genotypes, and hold 0 for anyone without a history.
    """

    def __init__(self, families: Families, disease: Phenotype, parameters: Parameters) -> None:
        self.families, self.disease, self.parameters = families, disease, parameters
        self.family = families.genotypes.pedigree.family
        judged = (families.rules == "proband") & (families.sizes > 0)
        self.weights = families.weights * judged
        self.affected = (disease.history >= 0) & disease.histories.affected[disease.history]
        self.own = self._log_likelihood(disease.histories)
        self.everyone = replace(families.sums[0], record=np.arange(len(self.family)))

    def small_families(self) -> list[tuple[float, float, float]]:
        """The observed and predicted shares of families, and a p-value for too few of them.

        First for those with no case besides the probands, then for those with one at most.
        """
        proband, genotypes = self.families.terms[-1].tests, self.families.genotypes
        untested = replace(genotypes, allowed=genotypes.allowed | ~proband[:, None])
        peel = replace(self.everyone, genotypes=untested).peel
        found = peel(np.where(proband[:, None], self.own, 0))[0]
        risk = -np.expm1(-self._cumulative_hazard(self._ages_reached()))

        def generating_function(z: float) -> Floats:
            with np.errstate(divide="ignore"):
                table = np.where(proband[:, None], self.own, np.log1p((z - 1) * risk))
            return np.exp(peel(table)[0] - found)

        none = generating_function(0)
        one = (generating_function(_STEP) - none) / _STEP
        cases = np.bincount(self.family, self.affected & ~proband, len(self.weights))
        # The families' chances differ, so the binomial's tail errs on the safe side.
        count, tests = self.weights.sum() ** 2 / (self.weights @ self.weights), []
        for most, chance in enumerate([none, none + one]):
            observed, expected = (
                np.array([cases <= most, chance]) @ self.weights / self.weights.sum()
            )
            p_value = betainc(count * (1 - observed), count * observed + 1, max(1 - expected, 0))
            tests.append((observed, expected, p_value))
        return tests

    def clustering(self) -> float:
        """The score test of a polygene's variance, as a normal deviate.

        With M = onsets less cumulative hazard, a family's score is the sum over its pairs of their
        relationship times E[Mi·Mj], given all that is known of their genotypes.
        """
        histories = self.disease.histories
        before = self._cumulative_hazard(histories.lower)
        window = self._cumulative_hazard(_end(histories)) - before
        # An onset in a window counts as 1 less the hazard that is expected to precede it there.
        residual = self.affected[:, None] / exprel(window) - before

        def probability(tilt: Floats | float) -> Floats:
            return self.everyone.peel(self.own + tilt * residual)[1]

        root, given_data = _relationship_root(self.families.genotypes.pedigree), probability(0)
        mean, square = ((given_data * residual**power).sum(axis=1) for power in (1, 2))
        scores = (root.T @ mean) ** 2 - (root * root).sum(axis=1) * square
        # What unknown genotypes add is a trace, which random probes find without any pair's
        # covariance: tilting the likelihood along a probe moves the means by that covariance.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(mean), _PROBES))
        for probe in (root @ signs).T:
            moved = (probability(_STEP * probe[:, None]) * residual).sum(axis=1) - mean
            scores += probe * moved / (_STEP * _PROBES)
        by_family = self.weights * np.bincount(self.family, scores, len(self.weights))
        return float(by_family.sum() / max(float(np.linalg.norm(by_family)), 1e-3))

    def _ages_reached(self) -> Floats:
        """The age to which each history would have run without an onset.

        A case's current age would not do, since the disease may have shortened their life.
        """
        histories, rng = self.disease.histories, np.random.default_rng(0)
        drawn = censoring_ages(_end(histories), histories.affected, None, _CENSORING_DRAWS, rng)
        return np.median(drawn, axis=0)

    def _cumulative_hazard(self, ages: Floats) -> Floats:
        return -self._log_likelihood(
            FollowUp(np.zeros(len(ages)), ages, np.full(len(ages), np.inf))
        )

    def _log_likelihood(self, histories: FollowUp) -> Floats:
        hazard, history = self.disease.hazard, self.disease.history
        records, record, _ = make_records(hazard, histories, self.disease.profile)
        likelihood = Likelihood(hazard, records)
        table = likelihood.evaluate(likelihood.point(self.parameters)).log_likelihood.T
        if not hazard.curves.polygene:  # Another disease may have one.
            table = np.repeat(table, len(self.families.genotypes.model.levels), axis=1)
        return np.ascontiguousarray(np.where(history[:, None] >= 0, table[record[history]], 0))


def _end(histories: FollowUp) -> Floats:
    return np.where(histories.affected, histories.upper, histories.lower)


def _relationship_root(pedigree: Pedigree) -> sparse.csr_array:
    """People by people: each one's polygene as a sum of their ancestors' independent parts."""
    people = np.arange(len(pedigree))
    source = [
        np.where(pedigree.has_own_genotype, parent, pedigree.same_as)
        for parent in (pedigree.father, pedigree.mother)
    ]
    child, parent = np.tile(people, 2), np.concatenate(source)
    known = parent != NOBODY
    halves = tally(child[known], parent[known], (len(people), len(people)), 0.5)
    paths = generation = sparse.eye_array(len(people), format="csr")
    while generation.nnz:
        generation = generation @ halves
        paths = paths + generation
    own_variance = np.where(pedigree.founder, 1.0, 0.5) * pedigree.has_own_genotype
    return paths @ sparse.diags_array(np.sqrt(own_variance))
