"""What every design's public class inherits: MAP, NUTS, the PyMC model and printing."""

import functools
import html
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

from bayespen.arrays import Parameters
from bayespen.errors import check_count, check_fraction, noting_warnings, warn
from bayespen.inference.graph import Graph, Units
from bayespen.inference.priors import Prior, PriorChoice, Priors
from bayespen.results.curves import Curves
from bayespen.results.fit import Fit
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior, Uncertainty
from bayespen.versions import versions_in_use

Result = TypeVar("Result", bound=Fit)
Method = TypeVar("Method", bound=Callable[..., Any])


def _keeping_notes(method: Method) -> Method:
    """Store the warnings of building with the model, and add those of fitting to the fit."""

    @functools.wraps(method)
    def wrapper(model: "Model[Any]", *arguments: Any, **keywords: Any) -> Any:
        with noting_warnings() as notes:
            fit = method(model, *arguments, **keywords)
        if isinstance(fit, Fit):
            return replace(fit, notes=tuple(dict.fromkeys([*model._notes, *fit.notes, *notes])))
        model._notes = (*model._notes, *notes)
        return fit

    return wrapper  # type: ignore[return-value]


class Model(ABC, Generic[Result]):
    """A study design bound to checked data.

    A design writes `__init__`, which checks the data, `fit_reference`, which ends in `_fit`, and
    the hooks at the end of this class.
    """

    _fit_class: ClassVar[type[Fit]] = Fit
    _notes: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("__init__", "fit_reference"):
            if name in vars(cls):
                setattr(cls, name, _keeping_notes(vars(cls)[name]))

    def to_pymc(self, priors: PriorChoice = "default") -> Any:
        """The `pm.Model` that `sample` samples, to use with `pm.sample` or to build on.

        Parameters
        ----------
        priors
            As for `sample`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data).to_pymc()
        >>> "likelihood" in model.named_vars
        True
        """
        return self._build(priors, "default")[0].model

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

        parameters, diagnostics = find_mode(graph, starts, random_seed)
        return self._fit("map", parameters, Uncertainty(), diagnostics, chosen)

    @_keeping_notes
    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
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
            Draws kept from each chain.
        tune
            Steps of each chain that tune the sampler and are thrown away.
        chains
            Independent chains.
        cores
            Chains run at once. By default as many as help; the draws do not depend on it.
        priors
            "default", the weakly informative priors that printing the model shows; "flat"; or
            distributions that replace some defaults: ``{"sex[T.M]": pm.Normal.dist(0, 0.5)}``.
        target_accept
            Higher values take smaller steps, against divergences. The default suits the model.
        log_likelihood
            Whether `idata` gets the pointwise log-likelihood that `compare` needs. By default it
            does up to 20 million values (draws times families).
        random_seed
            A whole number that makes the draws repeatable.
        progressbar
            Show progress, and say when the model is being compiled.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data)
        >>> model.sample(random_seed=1).risk([60, 70, 80])  # doctest: +SKIP
        """
        check_count("draws", draws, least=4)
        check_count("tune", tune, least=1)
        check_count("chains", chains, least=1)
        if cores is not None:
            check_count("cores", cores, least=1)
        if target_accept is not None:
            check_fraction("target_accept", target_accept)
        graph, chosen = self._build(priors, "default")
        if log_likelihood and graph.rows is None:
            raise ValueError(f"{type(self).__name__} has no pointwise log-likelihood.")
        from bayespen.inference.draws import Settings
        from bayespen.inference.posterior import sample_posterior

        accept = target_accept or graph.target_accept
        settings = Settings(draws, tune, chains, cores, accept, random_seed, progressbar)
        posterior, diagnostics = sample_posterior(
            graph, self._curves, self._units, settings, log_likelihood
        )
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

    def _build(self, choice: PriorChoice, base: str) -> tuple[Graph, Priors]:
        from bayespen.inference.compat import without_c

        priors = Priors(self._default_priors(), choice, base)
        with without_c():
            return self._graph(priors), priors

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
        description = self._describe()
        if priors is not None and not (priors.flat and not priors.overrides):
            description |= {f"prior for {name}": text for name, text in priors.describe().items()}
        digest = ""
        # Only sampled fits are compared, and hashing a large study takes a while.
        if method == "nuts" and (units := self._units) is not None:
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
            likelihood_kind=self._likelihood_kind,
            data_digest=digest,
        )
        return self._finish(fit)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        priors = Priors(self._default_priors(), "default", "default").describe()
        width = max(map(len, [*self._describe(), *priors]))
        lines = [type(self).__name__]
        lines += [f"  {key:<{width}}  {text}" for key, text in self._describe().items()]
        lines += ["Priors for sample()"] if priors else []
        lines += [f"  {name:<{width}}  {text}" for name, text in priors.items()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    # The hooks. A property here may be a `functools.cached_property` in a design.

    @property
    @abstractmethod
    def _curves(self) -> Curves:
        """The map from parameters to curves."""

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """Lines to print: "data" (people, families, onsets), "columns", then the options."""

    @abstractmethod
    def _default_priors(self) -> dict[str, Prior]:
        """Every prior that a user may override, by name."""

    @abstractmethod
    def _graph(self, priors: Priors) -> Graph:
        """Build the PyMC model. Import the design's graph.py in here, not before."""

    def _methods(self, method: str) -> str:
        """Sentences for a paper on the likelihood and its options, and on a "reference" solver."""
        return ""

    @property
    def _support(self) -> Support:
        """Who was followed in each group that the tables show."""
        return Support()

    @property
    def _units(self) -> Units | None:
        """How the graph's rows add up to families or people."""
        return None

    @property
    def _likelihood_kind(self) -> str:
        """A phrase that is equal for models whose likelihoods are on one scale."""
        return type(self).__name__

    @property
    def _data_digest(self) -> str:
        """The `digest` of the outcomes and their families."""
        return ""

    def _finish(self, fit: Result) -> Result:
        """Give the design's own warnings, and add its diagnostics or fields with `replace`."""
        return fit


def _means(posterior: Posterior) -> Parameters:
    return {name: values.mean(axis=0) for name, values in posterior.draws.items()}
