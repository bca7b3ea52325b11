"""What every model can ask of its own fits, because it has the data that they lack."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.data.table.values import text_of
from bayespen.errors import (
    check_count,
    check_fraction,
    listing,
    merging_warnings,
    noting_warnings,
    working,
)
from bayespen.inference import predictive
from bayespen.inference.design import Design
from bayespen.inference.graph import ONSETS, Graph, Units
from bayespen.inference.priors import PriorChoice
from bayespen.inference.replicates import Outcomes
from bayespen.results import arviz_compat
from bayespen.results.comparison import pointwise_of, unreliable
from bayespen.results.estimates import At, By
from bayespen.results.fit import Fit
from bayespen.results.idata import round_ages
from bayespen.results.uncertainty import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Sampled = TypeVar("Sampled", bound=Fit)

# Replicate studies hold up to this many draws times people unasked.
_MOST_REPLICATED = 20_000_000
_CHECK_REPLICATES = 100, 500


class Checks(Design):
    """Predictive checks, sensitivity to the prior, and refits."""

    @merging_warnings()
    @working("Simulating studies from the fit")
    def predictive_check(
        self, fit: Fit, ci_prob: float = 0.95, *, random_seed: Any = 0
    ) -> pd.DataFrame:
        """Each group's Kaplan–Meier risk, beside the same curve in studies simulated from `fit`.

        The studies keep this one's entry, censoring and ascertainment, so the curves test the
        model and are not estimates of penetrance. `predicted` is their mean, and `lower` and
        `upper` hold `ci_prob` of them at each age.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="weibull")
        >>> table = model.predictive_check(model.fit_reference(bootstrap=0))
        >>> bool(table["observed"].between(table["lower"], table["upper"]).mean() > 0.9)
        True
        """
        check_fraction("ci_prob", ci_prob)
        outcomes, _ = self._modelled(fit)
        rng, people = np.random.default_rng(random_seed), len(outcomes.age)
        count = int(np.clip(_MOST_REPLICATED // people, *_CHECK_REPLICATES))
        sampled = isinstance(fit.uncertainty, Posterior)
        chosen = rng.integers(np.prod(_shape(fit)) if sampled else 1, size=count)
        studies = predictive.replicate_studies(fit, self._replicate, people, chosen, rng)
        return predictive.check_table(outcomes, *studies, ci_prob)

    def plot_predictive_check(
        self, fit: Fit, ci_prob: float = 0.95, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `predictive_check`, and return the matplotlib axes.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
        >>> fit = model.fit_reference(bootstrap=0)
        >>> model.plot_predictive_check(fit).get_legend().get_texts()[0].get_text()
        'Carrier probability 1 (n = 42)'
        """
        return predictive.plot_check(self.predictive_check(fit, ci_prob), ci_prob, ax)

    @merging_warnings()
    @working("Simulating studies from the fit")
    def sample_predictive(
        self, fit: Fit, draws: int | None = None, *, random_seed: Any = None
    ) -> Any:
        """Add replicate studies to `fit.idata`, as its `posterior_predictive`, and return it.

        They keep this study's entry, censoring and ascertainment. That group and `observed_data`
        then hold `onsets` by family, and each subject's `age` and `affected`. `save` leaves them
        out. A fit from `sample_prior` gets a `prior_predictive` group.

        Parameters
        ----------
        fit
            A sampled fit of this model.
        draws
            Replicates for each chain. By default one for each draw, as LOO-PIT needs, up to 20
            million values.
        random_seed
            A whole number that makes the replicates repeatable.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="weibull")
        >>> idata = model.sample_predictive(model.sample_prior(50, random_seed=1))
        >>> int(idata["observed_data"]["onsets"].sum())
        196
        """
        outcomes, units = self._modelled(fit)
        (chains, length), people = _shape(fit), len(outcomes.age)
        if draws is None:
            draws = int(np.clip(_MOST_REPLICATED // (people * chains), 1, length))
        check_count("draws", draws, least=1, most=length)
        kept = np.arange(draws) * length // draws
        chosen = (np.arange(chains)[:, None] * length + kept).ravel()
        studies = predictive.replicate_studies(fit, self._replicate, people, chosen, random_seed)
        groups = {
            "observed_data": predictive.as_group(outcomes, units, outcomes.age, outcomes.affected),
            f"{_posterior(fit).source}_predictive": predictive.as_group(
                outcomes, units, *studies, chain=np.arange(chains), draw=kept
            ),
        }
        return arviz_compat.with_groups(fit.idata, groups)

    @merging_warnings()
    @working("Reweighting the draws")
    def prior_sensitivity(
        self,
        fit: Fit,
        ages: ArrayLike | None = None,
        by: By = None,
        at: At = None,
        *,
        priors: PriorChoice | None = None,
    ) -> pd.DataFrame:
        """Which risks lean on the prior, by ArviZ's power scaling (Kallioinen et al. 2024).

        Parameters
        ----------
        fit
            A result of this model's `sample`.
        ages, by, at
            As for `Fit.risk`. By default a few round ages.
        priors
            Those that `fit` was sampled with. Needed only if they were your own and the fit was
            loaded from a file, or if it came from `from_idata`.

        Returns
        -------
        DataFrame
            `group`, any `by` columns, `age`, `estimate`, and how far that risk's posterior moves
            with the power of the `prior` and of the `likelihood`. Where `prior` is above 0.05,
            `diagnosis` says whether the data have a say too.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate(random_seed=1).data.round({"age": 0})
        >>> model = bp.KinCohort(data, baseline="weibull", hazard_ratio="constant")
        >>> fit = model.sample(random_seed=1, progressbar=False)
        >>> table = model.prior_sensitivity(fit, 80)
        >>> table[["prior", "likelihood"]].round(1).to_numpy().tolist()
        [[0.0, 0.1], [0.0, 0.1]]
        """
        graph, posterior = self._graph_behind(fit, priors), _posterior(fit)
        from bayespen.inference.sensitivity import sensitivity_table

        asked = round_ages(fit.curves, fit.support) if ages is None else ages
        tables, risks = {}, []
        for disease, part in fit._parts().items():
            tables[disease] = part.risk(asked, by, at).loc[:, :"estimate"]
            read = np.clip(np.ravel(asked).astype(float), *part.curves.ages_of("risk"))
            risks += [
                part.curves.mean_risk(
                    posterior.draws, read, group, stratum.profiles, stratum.weights
                )
                for group in part.curves.groups
                for stratum in part._strata(group, by, at, None)
            ]
        table = pd.concat(tables, names=["disease"]).reset_index("disease", drop="" in tables)
        table, known = table.reset_index(drop=True), table["estimate"].notna().to_numpy()
        found = sensitivity_table(graph, posterior, np.hstack(risks)[:, known])
        return table.join(found.set_index(table.index[known])).fillna({"diagnosis": ""})

    def refit_unreliable(
        self,
        fit: Sampled,
        most: int = 10,
        *,
        only: Iterable[object] | None = None,
        priors: PriorChoice | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Sampled:
        """The same fit, with exact LOO scores for the families whose Pareto k is too high.

        Each of them is left out in turn and the posterior sampled again. `compare` and ArviZ's
        `loo` then read the exact scores from the new fit.

        Parameters
        ----------
        fit
            A result of this model's `sample`.
        most
            Refuse if more refits than this are needed. Each takes as long as `sample` did.
        only
            The labels of the families or people to refit, whatever their Pareto k.
        priors
            As for `prior_sensitivity`.
        random_seed, progressbar
            As for `sample`.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate(random_seed=1).data.round({"age": 0})
        >>> model = bp.KinCohort(data, baseline="weibull", hazard_ratio="constant")
        >>> fit = model.sample(random_seed=1, progressbar=False)
        >>> exact = model.refit_unreliable(fit, only=[1], random_seed=1, progressbar=False)
        >>> abs(round(float(bp.compare({"a": fit, "b": exact})["elpd_diff"].min()), 1))
        0.0
        """
        check_count("most", most)
        _, units = self._modelled(fit)
        graph, posterior = self._graph_behind(fit, priors), _posterior(fit)
        scores = pointwise_of("The fit", fit)
        if fit.likelihood_kind != self._score_kind:
            raise ValueError("This fit holds an earlier version's LOO scores. Sample it again.")
        if only is None:
            found = arviz_compat.loo(scores.to_numpy(), posterior.groups["posterior"])
            chosen = np.flatnonzero(unreliable(found.pareto_k, scores))
        else:
            wanted = [only] if np.isscalar(only) else list(only)
            chosen = scores.get_index(units.name).map(text_of).get_indexer([*map(text_of, wanted)])
            if absent := [label for label, at in zip(wanted, chosen, strict=True) if at < 0]:
                raise ValueError(f"There is no {units.name} {listing(absent)}.")
        if len(chosen) > most:
            raise ValueError(
                f"That takes {len(chosen):,} refits, each as long as sample(). Raise most= to "
                "allow them, or try more draws, a simpler model or tighter priors."
            )
        if not len(chosen):
            return fit
        from bayespen.inference.draws import Settings, joined
        from bayespen.inference.posterior import with_ripple
        from bayespen.inference.sensitivity import refit_scores

        (chains, length), rng = _shape(fit), np.random.default_rng(random_seed)
        accept = graph.cautious_accept or graph.target_accept
        settings = Settings(length, graph.tune, chains, None, accept, rng, progressbar)
        draws, exact = joined(posterior.groups["posterior"]), scores.copy()
        with noting_warnings() as notes, working("Refitting", progressbar):
            refits = refit_scores(graph, units, chosen, draws, settings, self._loo_scores)
            exact.data[:, :, chosen] = list(refits)
        with_ripple(exact.data.reshape(chains * length, -1))
        scored = posterior.groups["log_likelihood"].assign({ONSETS: exact})
        refitted = replace(posterior, groups=posterior.groups | {"log_likelihood": scored})
        self._priors_of[refitted] = self._priors_of.get(posterior, priors)
        diagnostics = fit.diagnostics | {"refits": fit.diagnostics.get("refits", 0) + len(chosen)}
        notes = [*fit.notes, *notes]
        return replace(fit, uncertainty=refitted, diagnostics=diagnostics, notes=tuple(notes))

    def _require_own(self, fit: Fit) -> None:
        same = isinstance(fit, Fit) and self._describe().items() <= fit.description.items()
        if not same or not fit.data_digest.startswith(self._data_digest if fit.data_digest else ""):
            raise ValueError(
                "This needs a fit of this very model, with the same data and options, and by its "
                "default estimator."
            )

    def _modelled(self, fit: Fit) -> tuple[Outcomes, Units]:
        outcomes, units = self._outcomes, self._units
        if outcomes is None or units is None:
            raise ValueError(f"{type(self).__name__} has no likelihood, so it predicts no data.")
        self._require_own(fit)
        return outcomes, units

    def _graph_behind(self, fit: Fit, priors: PriorChoice | None) -> Graph:
        """The graph that `fit` sampled, with the priors that its description names."""
        self._require_own(fit)
        posterior = _posterior(fit)
        if posterior.source != "posterior":
            raise ValueError("This needs a posterior. Use model.sample().")
        if not self._likelihood_kind:
            raise ValueError(
                f"{type(self).__name__} is an estimator without a likelihood or priors."
            )
        given = self._priors_of.get(posterior) if priors is None else priors
        stated = {key: text for key, text in fit.description.items() if key.startswith("prior")}
        for choice in ("default", "flat") if given is None else (given,):
            graph, chosen = self._build(choice, "default")
            if _same_priors(stated, chosen.lines()) or (given is not None and "priors" in stated):
                return graph
        raise ValueError(
            "Give priors= as it was given to sample() or to_pymc(). This fit has "
            + "; ".join(f"{key}: {text.split('  ')[0]}" for key, text in stated.items())
        )


def _same_priors(stated: dict[str, str], lines: dict[str, str]) -> bool:
    """An argument that a saved fit does not spell out stands as "…", and matches any."""
    return stated.keys() == lines.keys() and all(
        re.fullmatch(re.escape(stated[key]).replace("…", ".*"), line) for key, line in lines.items()
    )


def _posterior(fit: Fit) -> Posterior:
    if not isinstance(fit.uncertainty, Posterior):
        raise ValueError("This needs draws from a posterior. Use model.sample().")
    return fit.uncertainty


def _shape(fit: Fit) -> tuple[int, int]:
    sizes = _posterior(fit).groups[_posterior(fit).source].sizes
    return sizes["chain"], sizes["draw"]
