"""What every design's public class inherits: MAP, NUTS, the PyMC model and printing."""

import functools
import html
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from bayespen.arrays import Parameters
from bayespen.collector import uncollected
from bayespen.data.doubts.overview import Counts
from bayespen.errors import check_count, check_fraction, noting_warnings, warn, working
from bayespen.inference.checks import Checks
from bayespen.inference.graph import Graph, Units
from bayespen.inference.information import warn_if_few_count, warn_of_heavy_weights
from bayespen.inference.priors import PriorChoice, Priors
from bayespen.inference.published import check_mode, check_posterior
from bayespen.results.data_report import DataReport
from bayespen.results.fit import Fit
from bayespen.results.support import Support
from bayespen.results.uncertainty import Bootstrap, Posterior, Uncertainty
from bayespen.versions import versions_in_use

Result = TypeVar("Result", bound=Fit)
Method = TypeVar("Method", bound=Callable[..., Any])

_STEPS = {
    "__init__": "Checking the data",
    "sample": "Summarising the draws",
    "from_idata": "Summarising the draws",
    "sample_prior": "Drawing from the priors",
}


def _keeping_notes(method: Method) -> Method:
    """Store the warnings of building with the model, and add those of fitting to the fit."""
    step = _STEPS.get(method.__name__, "Fitting the model")

    @functools.wraps(method)
    def wrapper(model: "Model[Any]", *arguments: Any, **keywords: Any) -> Any:
        with noting_warnings() as notes, working(step, keywords.get("progressbar", True)):
            fit = method(model, *arguments, **keywords)
        if isinstance(fit, Fit):
            return replace(fit, notes=tuple(dict.fromkeys([*model._notes, *fit.notes, *notes])))
        model._notes = (*model._notes, *notes)
        return fit

    return wrapper  # type: ignore[return-value]


class Model(Checks, Generic[Result]):
    """A study design bound to checked data.

    A design writes `__init__`, which checks the data, `fit_reference`, which ends in `_fit`, and
    the hooks of `Design`.
    """

    _fit_class: type[Fit] = Fit
    _notes: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("__init__", "fit_reference"):
            if method := vars(cls).get(name):
                method = uncollected()(method) if name == "__init__" else method
                setattr(cls, name, _keeping_notes(method))

    def check(self) -> DataReport:
        """A report on the data before any fit: counts by group, ages, blanks and every doubt.

        Examples
        --------
        >>> import bayespen as bp
        >>> report = bp.KinCohort(bp.simulate(families=100, random_seed=1).data).check()
        >>> int(report.groups.loc[0, "families"]), report.doubts
        (100, ())
        """
        assert self._overview is not None
        facts = {name: self._describe()[name] for name in ("data", "columns")}
        return DataReport.of(type(self).__name__, self._overview, facts, self._notes)

    def to_pymc(self, priors: PriorChoice = "default") -> Any:
        """The `pm.Model` that `sample` samples, to use with `pm.sample` or to build on.

        The observed variable `onsets` carries the likelihood, family by family, and `likelihood`
        is its sum. In prior draws a standard normal stands in for a flat prior, and a half-normal
        for a flat one on a positive value: a step baseline then scatters about the pooled
        estimate. `from_idata` turns the posterior into a fit.

        Parameters
        ----------
        priors
            As for `sample`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data).to_pymc()
        >>> int(model.rvs_to_values[model["onsets"]].data.sum())
        196
        """
        from bayespen.inference.pymc_model import leaving_the_likelihood_to_units, observe_by_unit

        units, outcomes = self._units, self._outcomes
        if units is None or outcomes is None:
            return self._build(priors, "default")[0].model
        with leaving_the_likelihood_to_units():
            graph = self._build(priors, "default")[0]
        count = functools.partial(outcomes.onsets_by_unit, len(units))
        observe_by_unit(
            graph, units, count(outcomes.affected), lambda *draw: count(self._replicate(*draw)[1])
        )
        return graph.model

    @_keeping_notes
    def from_idata(self, trace: Any, *, log_likelihood: bool | None = None) -> Result:
        """An ordinary fit from your own `pm.sample` of `to_pymc()`, with any sampler.

        The model may have other priors and further variables, which `fit.idata` keeps.

        Parameters
        ----------
        trace
            What `pm.sample` returned.
        log_likelihood
            As for `sample`.

        Examples
        --------
        >>> import bayespen as bp, pymc as pm
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="weibull")
        >>> model.from_idata(pm.sample(model=model.to_pymc())).risk(80)  # doctest: +SKIP
        """
        from bayespen.inference.draws import read_trace

        graphs = (self._build(choice, "default")[0] for choice in ("default", "flat"))
        graph, chains, theirs = read_trace(graphs, trace)
        self._check_assumptions(graph.parameters)
        posterior, diagnostics = self._posterior(graph, chains, log_likelihood)
        ours = posterior.groups["posterior"]
        posterior.groups["posterior"] = ours.merge(
            theirs.drop_vars(ours.variables, errors="ignore")
        )
        fit = self._fit("nuts", _means(posterior), posterior, diagnostics)
        return replace(fit, description=fit.description | {"priors": "your own PyMC model's"})

    @_keeping_notes
    def fit_map(
        self, priors: PriorChoice = "flat", *, starts: int = 1, random_seed: Any = None
    ) -> Result:
        """The mode of the PyMC model, without intervals. Nothing is compiled.

        Parameters
        ----------
        priors
            "flat", under which the mode is the reference estimate; "default"; or distributions
            by name, which leave the other parameters flat.
        starts
            How many starting points to try. All but the first are random.
        random_seed
            Makes the first starting point random too.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
        >>> model.fit_map().risk(80)["estimate"].round(3).tolist()
        [0.209, 0.11]
        """
        check_count("starts", starts, least=1)
        graph, chosen = self._build(priors, "flat")
        from bayespen.inference.map import find_mode

        self._check_assumptions(graph.parameters)
        parameters, diagnostics = find_mode(graph, starts, random_seed)
        check_mode(
            chosen.overrides,
            diagnostics["log_posterior"],
            lambda vague: find_mode(self._build(vague, "flat")[0], 1, None)[1]["log_posterior"],
        )
        return self._fit("map", parameters, Uncertainty(), diagnostics, chosen)

    @_keeping_notes
    def sample(
        self,
        draws: int | None = None,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        priors: PriorChoice = "default",
        target_accept: float | None = None,
        log_likelihood: bool | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Result:
        """The posterior, by NUTS. Warns about divergences, R-hat and effective sample size.

        Parameters
        ----------
        draws
            Draws kept from each chain: 1,000 by default, or fewer where each is costly.
        tune
            Steps of each chain that tune the sampler and are thrown away: by default 500, or 200
            for most studies with many onsets.
        chains
            Independent chains.
        cores
            Chains run at once. By default as many as help; the draws do not depend on it.
        priors
            "default", the weakly informative priors that printing the model shows; "flat"; or
            distributions that replace some defaults: ``{"sex[T.M]": pm.Normal.dist(0, 0.5)}``.
            A log hazard ratio also takes a paper's result, as a `Published`.
        target_accept
            Higher values take smaller steps, against divergences. The default suits the model.
        log_likelihood
            Whether `idata` gets the pointwise log-likelihood that `compare` needs. By default it
            does up to 20 million values (draws times families).
        random_seed
            A whole number that makes the draws repeatable.
        progressbar
            Show progress, and name the steps that take more than a few seconds.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate(random_seed=1).data.round({"age": 0})
        >>> model = bp.KinCohort(data, baseline="weibull", hazard_ratio="constant")
        >>> fit = model.sample(random_seed=1, progressbar=False)
        >>> fit.risk(80)["estimate"].round(1).tolist()
        [0.2, 0.1]
        """
        if draws is not None:
            check_count("draws", draws, least=4)
        if tune is not None:
            check_count("tune", tune, least=1)
        check_count("chains", chains, least=1)
        if cores is not None:
            check_count("cores", cores, least=1)
        if target_accept is not None:
            check_fraction("target_accept", target_accept)
        graph, chosen = self._build(priors, "default")
        if not graph.parameters:
            raise ValueError(
                "This model has nothing to estimate, so there is nothing to sample. For its "
                "likelihood, to compare with others', use fit_reference() or fit_map()."
            )
        if log_likelihood and graph.rows is None:
            raise ValueError(f"{type(self).__name__} has no pointwise log-likelihood.")
        from bayespen.inference.draws import Settings
        from bayespen.inference.nuts import run_nuts

        with working("Checking the model against the data"):
            self._check_assumptions(graph.parameters)
        accept = target_accept or graph.target_accept
        draws, tune = draws or graph.draws, tune or graph.tune
        settings = Settings(draws, tune, chains, cores, accept, random_seed, progressbar)
        drawn = run_nuts(graph, settings)
        if target_accept is None and graph.cautious_accept and drawn.statistics["diverging"].any():
            settings = replace(settings, target_accept=graph.cautious_accept)
            if progressbar:
                print(
                    "Some draws diverged, so sampling restarts with shorter steps.", file=sys.stderr
                )
            drawn = run_nuts(graph, settings)
        posterior, diagnostics = self._posterior(graph, drawn, log_likelihood)
        self._priors_of[posterior] = chosen.overrides or priors
        return self._fit("nuts", _means(posterior), posterior, diagnostics, chosen)

    @_keeping_notes
    def sample_prior(
        self, draws: int = 1000, *, priors: PriorChoice = "default", random_seed: Any = None
    ) -> Result:
        """The curves that the priors alone allow, as a fit to tabulate or plot.

        Parameters
        ----------
        draws
            How many curves to draw.
        priors, random_seed
            As for `sample`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="spline")
        >>> prior = model.sample_prior(random_seed=1).summary().loc["carrier"]
        >>> round(2 * float(prior["se"])) / 2  # The SD of its normal prior.
        2.5
        """
        check_count("draws", draws, least=2)
        graph, chosen = self._build(priors, "default")
        from bayespen.inference.posterior import sample_prior

        prior = sample_prior(graph, draws, random_seed)
        return self._fit("prior", _means(prior), prior, {}, chosen)

    def _posterior(
        self, graph: Graph, chains: Any, pointwise: bool | None
    ) -> tuple[Posterior, dict[str, Any]]:
        from bayespen.inference.posterior import posterior_of

        return posterior_of(self, graph, chains, pointwise)

    def _fit(
        self,
        method: str,
        parameters: Parameters,
        uncertainty: Uncertainty,
        diagnostics: dict[str, Any],
        priors: Priors | None = None,
    ) -> Result:
        """Assemble a fit, and warn if its optimiser did not converge."""
        if not diagnostics.get("converged", True):
            warn(
                f"The fit did not converge in {diagnostics['iterations']} iterations, so its "
                "estimates may be wrong. Try a simpler model, or sample()."
            )
        if isinstance(uncertainty, Posterior) and uncertainty.source == "posterior":
            check_posterior(uncertainty.groups["posterior"])
        description = self._describe() | (priors.lines() if priors else {})
        units = None if method == "prior" else self._units
        if method != "prior":
            self._check_weights(units, uncertainty)
        maximum = self._maximum if method in ("reference", "map") else None
        if maximum is not None and priors is not None and (priors.overrides or not priors.flat):
            maximum = replace(maximum, refusal="its priors are not flat, so it is a penalised fit")
        digest = ""
        # Hashing a large study takes a while, so only fits that can be compared do it.
        if units is not None and (method == "nuts" or (maximum and not maximum.refusal)):
            digest = self._data_digest + units.weights_digest()
        fit = self._fit_class(
            method=method,
            diagnostics=diagnostics,
            model_name=type(self).__name__,
            description=description,
            curves=self._curves,
            parameters=parameters,
            uncertainty=uncertainty,
            support=Support() if method == "prior" else self._support,
            methods=self._methods(method),
            versions=versions_in_use(bayesian=method != "reference"),
            maximum=maximum,
            likelihood_kind=self._score_kind if method == "nuts" else self._likelihood_kind,
            data_digest=digest,
            data_check={} if self._overview is None else Counts(self._overview),
        )
        return self._finish(fit)  # type: ignore[arg-type]

    def _check_weights(self, units: Units | None, uncertainty: Uncertainty) -> None:
        """Intervals that come from how families vary need more than a few families that count."""
        if units is None or not units.widened_for:
            return
        name = "families" if units.name == "family" else "people"
        outcomes = self._outcomes if units.weighted else None
        if outcomes is not None and outcomes.weights is not None:
            warn_of_heavy_weights(outcomes, name, uncertainty)
        elif type(uncertainty) not in (Uncertainty, Bootstrap):
            cause = "weights" if units.weighted else "families' sizes"
            warn_if_few_count(units.counts.sum(axis=1), None, name, cause=cause)

    def __repr__(self) -> str:
        priors = Priors(self._default_priors(), "default", "default").describe()
        width = max(map(len, [*self._describe(), *priors]))
        lines = [type(self).__name__]
        lines += [f"  {key:<{width}}  {text}" for key, text in self._describe().items()]
        lines += ["Priors for sample()"] if priors else []
        lines += [f"  {name:<{width}}  {text}" for name, text in priors.items()]
        lines += [f"Note: {text}" for text in self._overview.remarks()] if self._overview else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _finish(self, fit: Result) -> Result:
        """Give the design's own warnings, and add its diagnostics or fields with `replace`."""
        return fit


def _means(posterior: Posterior) -> Parameters:
    return {name: values.mean(axis=0) for name, values in posterior.draws.items()}
