"""Each family's score for LOO under a step baseline, with its own jumps integrated out.

Without a family, the jumps at its onset ages may have no data left, so plain importance sampling
fails. Given everything else, a jump is Gamma(d, R): d onsets among people whose relative hazards
sum to R. For a family with m of those onsets, and the part r of R, the jump is taken out of its
likelihood, and replaced by the factor

    Γ(d) / R^d · (R − r)^(d − m) / Γ(d − m).

Where d = m the second half is an infinite constant, the same for every step model, and is dropped.
Unknown genotypes and frailties enter R as averages, given the data.

Every array of values has the draws on its last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from bayespen.arrays import Bools, Floats, Ints, Parameters, blocks
from bayespen.designs.kin_cohort import frailty
from bayespen.designs.kin_cohort.mixture import Mixture, sum_out
from bayespen.hazard.records import Records
from bayespen.inference.graph import tally

# A family that is this much of a risk set sways that jump even without an onset, so it goes too.
_LARGE_SHARE = 0.1
# Values in one block of draws, which should stay in the processor's cache.
_BLOCK = 200_000


class IntegratedScores:
    """Called with draws of the parameters, gives the scores as draws by families.

    The histories are the records of the families that have no jump to integrate, then one for
    each entry of the other families. A pair is one of those families with one of its jumps.
    """

    def __init__(self, mixture: Mixture, has_frailty: bool) -> None:
        self.mixture, self.has_frailty = mixture, has_frailty
        records, nodes = mixture.records, len(mixture.records.edges)
        onset = records.onset[mixture.record]
        keys = mixture.family * nodes + onset
        pairs = np.union1d(keys[onset > 0], _large_shares(mixture))
        family, node = np.divmod(pairs, nodes)
        # The members of a family with a jump to integrate out cannot share a record with others.
        separate = np.isin(mixture.family, family)
        shared, history = np.unique(mixture.record[~separate], return_inverse=True)
        self.record = np.concatenate([shared, mixture.record[separate]])
        self.separate = slice(len(shared), None)
        self.everyone = _TimeAtRisk.of(records, self.record, np.arange(1, nodes))
        self.family_jumps = _TimeAtRisk.of(
            records, mixture.record[separate], pairs, mixture.family[separate] * nodes
        )

        entries = np.argsort(separate, kind="stable")
        history = np.concatenate([history, len(shared) + np.arange(separate.sum())])
        # A frailty's weight applies to the family's likelihood as a whole.
        weight = mixture.sign * (1 if has_frailty else mixture.weight)
        shape = mixture.n_families, len(self.record)
        self.members = tally(mixture.family[entries], history, shape, weight[entries])
        self.counts = self.members.sum(axis=0)
        self.families, position = np.unique(family, return_inverse=True)
        self.separate_members = self.members[self.families][:, self.separate]
        self.family_pairs = tally(position, np.arange(len(pairs)), (len(self.families), len(pairs)))

        self.step = node - 1
        cases = np.searchsorted(pairs, keys[onset > 0])
        m = np.bincount(cases, mixture.weight[onset > 0], len(pairs))
        d = np.bincount(self.step, m)[self.step]
        self.onsets, self.others = d[:, None], (d - m)[:, None]
        self.constant = gammaln(self.onsets) - gammaln(np.where(self.others > 0, self.others, 1))

    def __call__(self, draws: Parameters) -> Floats:
        width = len(self.record) * len(self.mixture.log_prior)
        size = max(_BLOCK // (width * (len(frailty.NODES) if self.has_frailty else 1)), 1)
        parts = blocks(len(draws["baseline_jumps"]), size)
        return np.vstack([self._scores({k: v[part] for k, v in draws.items()}).T for part in parts])

    def _scores(self, draws: Parameters) -> Floats:
        mixture, separate = self.mixture, self.separate
        records, jumps = mixture.records, draws["baseline_jumps"].T
        terms, states = mixture.hazard.ratio, np.arange(len(records.states))[:, None]
        log_ratio = terms.log_by_shape(draws, records.loadings, records.cell_ages).transpose(
            1, 2, 0
        )
        by_state = [
            [terms.log_by_person(draws, *case).T for case in cases] for cases in records.states
        ]
        linear = np.array([np.vstack(by_case) for by_case in by_state])
        ratio, relative = np.exp(log_ratio), np.exp(linear)

        # An onset's jump is the same factor for every genotype, and is left out throughout.
        onset, profile = records.onset[self.record], records.profile[self.record]
        cases = np.flatnonzero(onset)
        at_onset = np.repeat(mixture.log_prior[:, self.record, None], jumps.shape[1], axis=2)
        shape = records.shape[states, profile[cases]]
        at_onset[:, cases] += log_ratio[shape, onset[cases] - 1] + linear[:, profile[cases]]
        exposure = self.everyone.exposure(jumps * ratio, relative)
        scores, people = self._sum_out(at_onset, exposure, onset > 0, draws, slice(None))
        whole = (ratio * self.everyone.at_risk(people, relative)).sum(axis=0)[self.step]
        ratio = ratio[:, self.step]
        part = (ratio * self.family_jumps.at_risk(people[:, separate], relative)).sum(axis=0)

        lost = self.family_jumps.exposure(jumps[self.step] * ratio, relative)
        kept = at_onset[:, separate], exposure[:, separate] - lost, onset[separate] > 0
        rest = self._sum_out(*kept, draws, self.families)[0]
        # Late entrants subtract from the risk sets before their entry, which could leave nothing.
        whole = np.maximum(whole, np.abs(part))
        others = np.maximum(whole - part, 1e-9 * whole)
        factors = self.constant - self.onsets * np.log(whole) + self.others * np.log(others)
        scores[self.families] = rest + self.family_pairs @ factors
        return scores

    def _sum_out(
        self, at_onset: Floats, exposure: Floats, cases: Bools, draws: Parameters, of: Ints | slice
    ) -> tuple[Floats, Floats]:
        """The log-likelihoods of the families `of`, and each history's people by genotype.

        People count in proportion to their expected frailty.
        """
        members = self.members if isinstance(of, slice) else self.separate_members
        if not self.has_frailty:
            by_history, genotype = sum_out(at_onset - exposure)
            genotype *= self.counts[-len(cases) :, None]
            return members @ by_history, genotype
        logs, log_density = frailty.quadrature(np.sqrt(draws["frailty_variance"]))
        by_history, genotype = sum_out(at_onset[:, :, None] - exposure[:, :, None] * np.exp(logs))
        by_history[cases] += logs
        by_node = (members @ by_history.reshape(len(cases), -1)).reshape(-1, *logs.shape)
        by_family, node = sum_out((by_node + log_density).swapaxes(0, 1))
        weight = self.mixture.family_weight[of, None]
        expected = (weight * node * np.exp(logs)[:, None]).swapaxes(0, 1)
        people = (members.T @ expected.reshape(len(weight), -1)).reshape(by_history.shape)
        return weight * by_family, np.einsum("ghnd,hnd->ghd", genotype, people)


def _large_shares(mixture: Mixture) -> Ints:
    """The pairs, as family · nodes + node, in which a family is much of the risk set."""
    nodes = np.arange(len(mixture.records.edges))
    records = mixture.records
    stop, start = (
        tally(records.record, end, (len(records), len(nodes)))
        for end in (records.stop, records.start)
    )
    leaving = mixture.tally(mixture.family, mixture.weight) @ (stop - start)
    least = _LARGE_SHARE * np.cumsum(leaving.sum(axis=0)[::-1])[::-1]
    thin = nodes[(least <= np.bincount(mixture.family, mixture.weight).max()) & (nodes > 0)]
    family, column = np.nonzero(leaving @ (nodes[:, None] >= thin) >= least[thin])
    return family * len(nodes) + thin[column]


@dataclass(frozen=True, eq=False)
class _TimeAtRisk:
    """The segments of some histories, each at risk for the jumps from `start` to before `stop`."""

    history: Ints
    profile: Ints
    start: Ints
    stop: Ints
    n_jumps: int
    # States by segments: which of the `n_shapes` courses the terms in age take.
    shape: Ints
    n_shapes: int

    @classmethod
    def of(
        cls, records: Records, chosen: Ints, jumps: Ints, offset: Ints | int = 0
    ) -> "_TimeAtRisk":
        """`jumps` are sorted nodes. `offset` moves each history's nodes to its family's run."""
        every = np.arange(len(records.record))
        segments = tally(records.record, every, (len(records), len(every)))[chosen].tocoo()
        history, segment = segments.row, segments.col
        shift = np.broadcast_to(offset, len(chosen))[history]
        start, stop = (
            np.searchsorted(jumps, shift + end[segment], side="right")
            for end in (records.start, records.stop)
        )
        # With one profile, broadcasting spares a copy for every segment.
        profile = records.profile[segment if records.profile.any() else slice(1)]
        shape = records.shape[:, records.profile[segment]]
        return cls(history, profile, start, stop, len(jumps), shape, len(records.loadings))

    @property
    def _has_periods(self) -> bool:
        return len(self.history) > self.history[-1] + 1

    @cached_property
    def _spans(self) -> list[sparse.csr_array]:
        """For each state, segments by shapes and nodes: from running totals to each one's part."""
        segment, nodes = np.arange(len(self.stop)), self.n_jumps + 1
        size = len(segment), self.n_shapes * nodes
        after_birth = np.flatnonzero(np.arange(size[1]) % nodes)
        return [
            (tally(segment, first + self.stop, size) - tally(segment, first + self.start, size))[
                :, after_birth
            ]
            for first in self.shape * nodes
        ]

    def exposure(self, hazard: Floats, relative: Floats) -> Floats:
        """States by histories: the cumulative hazard, from each shape's at each jump."""
        totals = np.cumsum(hazard, axis=1).reshape(-1, hazard.shape[2])
        parts = np.array([spans @ totals for spans in self._spans])
        parts *= relative[:, self.profile]
        if not self._has_periods:
            return parts
        return np.add.reduceat(parts, np.flatnonzero(np.diff(self.history, prepend=-1)), axis=1)

    def at_risk(self, people: Floats, relative: Floats) -> Floats:
        """Shapes by jumps: the people at risk, each times the effect of their covariates."""
        segments = people[:, self.history] if self._has_periods else people
        segments = segments * relative[:, self.profile]
        changes = sum(spans.T @ values for spans, values in zip(self._spans, segments, strict=True))
        changes = np.reshape(changes, (self.n_shapes, self.n_jumps, -1))
        return np.cumsum(changes[:, ::-1], axis=1)[:, ::-1]
