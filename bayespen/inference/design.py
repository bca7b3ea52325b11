"""What a design tells the shared code about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.collector import uncollected
from bayespen.data.doubts.overview import Overview
from bayespen.errors import working
from bayespen.inference.graph import Graph, Units
from bayespen.inference.priors import Prior, PriorChoice, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.results.comparison import INTEGRATED
from bayespen.results.curves import Curves
from bayespen.results.maximum import Maximum
from bayespen.results.support import Support
from bayespen.results.uncertainty import Uncertainty


class Design(ABC):
    """The hooks. A property here may be a `functools.cached_property` in a design."""

    # A fit holds only a description of its priors. The distributions are kept here for as long as
    # the fit exists, so that `prior_sensitivity` can rebuild its model.
    _priors_of: ClassVar[WeakKeyDictionary[Uncertainty, PriorChoice | None]] = WeakKeyDictionary()

    # `Columns.overview()` of the data.
    _overview: Overview | None = None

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
    def _maximum(self) -> Maximum | None:
        """What `compare` needs of a maximum-likelihood fit, besides its log-likelihood."""
        return None

    def _check_assumptions(self, parameters: Collection[str]) -> None:
        """Warn where the data contradict a model with these parameters, however it is fitted.

        It runs before MAP or NUTS starts. A design calls it from its own `fit_reference`.
        """
        return

    @property
    def _data_digest(self) -> str:
        """The `digest` of the outcomes and their families."""
        return ""

    @property
    def _outcomes(self) -> Outcomes | None:
        """What the likelihood models, or None if there is no likelihood."""
        return None

    def _replicate(self, draws: Parameters, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """Draws by `_outcomes`: the ages and statuses in one replicate study for each draw."""
        raise NotImplementedError

    @property
    def _loo_scores(self) -> Callable[[Parameters], Floats] | None:
        """From draws to each unit's LOO score, with a step baseline's jumps integrated out."""
        return None

    @property
    def _score_kind(self) -> str:
        return self._likelihood_kind + (INTEGRATED if self._loo_scores else "")

    @uncollected()
    @working("Building the PyMC model")
    def _build(self, choice: PriorChoice, base: str) -> tuple[Graph, Priors]:
        from bayespen.inference.compat import without_c

        priors = Priors(self._default_priors(), choice, base)
        with without_c():
            graph = self._graph(priors)
        return graph, priors
