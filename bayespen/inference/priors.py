"""Priors that can be printed without PyMC, overridden by name, and turned into variables."""

import copy
import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal

import numpy as np

from bayespen.arrays import Floats
from bayespen.errors import check_choice, listing, suggestion
from bayespen.inference.published import Published

PriorChoice = Literal["flat", "default"] | Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Prior(ABC):
    """A PyMC distribution whose arguments are a subclass's fields, and what the parameter means."""

    about: str = ""
    # A change in the parameter that matters about as much as 1 on a log hazard. It scales the
    # optimiser's steps and the random starting points.
    unit: float = 1.0
    # False for a density that is infinite at a bound. The search for a mode leaves it flat.
    has_mode: bool = True
    # Whether a user may give a number in its place.
    can_be_fixed: bool = False

    @abstractmethod
    def family(self, pm: Any) -> Any:
        """PyMC's class of that name."""

    @property
    def support(self) -> tuple[float, float]:
        """The range of the parameter."""
        return -np.inf, np.inf

    @property
    def arguments(self) -> dict[str, float]:
        """The distribution's own arguments, by PyMC's names."""
        return {item.name: vars(self)[item.name] for item in fields(self) if not item.kw_only}

    def __str__(self) -> str:
        arguments = ", ".join(f"{value:.3g}" for value in self.arguments.values())
        return type(self).__name__ + (f"({arguments})" if arguments else "")

    def flattened(self) -> "Prior":
        """The flat prior on the same range."""
        lower, upper = self.support
        if np.isfinite(upper):
            return Uniform(lower, upper, about=self.about)
        return (HalfFlat if lower == 0 else Flat)(about=self.about, unit=self.unit)


class Flat(Prior):
    def family(self, pm: Any) -> Any:
        from bayespen.inference.pymc_model import flat

        return flat


class HalfFlat(Prior):
    support = (0, np.inf)

    def family(self, pm: Any) -> Any:
        from bayespen.inference.pymc_model import flat

        return partial(flat, positive=True)


@dataclass(frozen=True)
class Normal(Prior):
    mu: float
    sigma: float

    def family(self, pm: Any) -> Any:
        return pm.Normal


@dataclass(frozen=True)
class HalfNormal(Prior):
    sigma: float
    support = (0, np.inf)

    def family(self, pm: Any) -> Any:
        return pm.HalfNormal


@dataclass(frozen=True)
class Exponential(Prior):
    lam: float
    support = (0, np.inf)

    def family(self, pm: Any) -> Any:
        return pm.Exponential


@dataclass(frozen=True)
class Gamma(Prior):
    alpha: float
    beta: float
    support = (0, np.inf)

    def family(self, pm: Any) -> Any:
        return pm.Gamma


@dataclass(frozen=True)
class LogNormal(Prior):
    mu: float
    sigma: float
    support = (0, np.inf)

    def family(self, pm: Any) -> Any:
        return pm.LogNormal


@dataclass(frozen=True)
class Beta(Prior):
    alpha: float
    beta: float
    support = (0, 1)

    def family(self, pm: Any) -> Any:
        return pm.Beta


@dataclass(frozen=True)
class Uniform(Prior):
    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def family(self, pm: Any) -> Any:
        return pm.Uniform


class Priors:
    """The priors of one fit. Overrides replace single entries of `base`.

    That is "flat" for a mode, and "default" for draws.
    """

    def __init__(self, defaults: Mapping[str, Prior], choice: PriorChoice, base: str) -> None:
        self.for_mode = for_mode = base == "flat"
        self.overrides = dict(choice) if isinstance(choice, Mapping) else {}
        if not isinstance(choice, Mapping):
            check_choice("priors", choice, ("flat", "default"))
            base = choice
        self.flat = base == "flat"
        # Published results that stand at 0 here, since the design solves for them.
        self._unsolved: frozenset[str] = frozenset()
        # What each of those must come to, once `variable` has added it to the open model.
        self.targets: dict[str, Any] = {}
        self._priors = {
            name: prior.flattened() if self.flat or (for_mode and not prior.has_mode) else prior
            for name, prior in defaults.items()
        }
        self._texts = {name: str(prior) for name, prior in self._priors.items()}
        # The parameters that are given as numbers.
        self.fixed: dict[str, float] = {}
        for name, override in list(self.overrides.items()):
            if name not in defaults:
                known = listing(defaults, most=30) or "none"
                raise ValueError(
                    f"There is no prior named {name!r}; this model has {known}."
                    + suggestion(name, defaults)
                )
            if defaults[name].can_be_fixed and isinstance(override, numbers.Real):
                if not 0 <= float(override) < np.inf:
                    raise ValueError(f"{name!r} must be fixed at 0 or more, not at {override}.")
                self.fixed[name] = float(self.overrides.pop(name))
                self._texts[name] = f"fixed at {override:g}"
                continue
            if isinstance(override, Published):
                self._texts[name] = str(override)
                continue
            from bayespen.inference import overrides

            overrides.check(name, override, defaults[name].support)
            self._texts[name] = overrides.describe(override)

    def describe(self) -> dict[str, str]:
        """A line for each prior."""
        return {
            name: self._texts[name] + (f"  {prior.about}" if prior.about else "")
            for name, prior in self._priors.items()
        }

    def lines(self) -> dict[str, str]:
        """What a fit's description says of its priors."""
        described = {} if self.flat and not self.overrides else self.describe()
        return {f"prior for {name}": text for name, text in described.items()}

    def within(self, name: str) -> "Priors":
        """Those of the nested PyMC model `name`, without their prefix."""

        def unprefixed(entries: Mapping[str, Any]) -> dict[str, Any]:
            prefix = f"{name}::"
            return {k.removeprefix(prefix): v for k, v in entries.items() if k.startswith(prefix)}

        part = copy.copy(self)
        part._priors, part.overrides, part.fixed, part._texts = map(
            unprefixed, (self._priors, self.overrides, self.fixed, self._texts)
        )
        return part

    def without_unsolved(self) -> tuple["Priors", dict[str, Published]]:
        """These priors with each published result at an age held at 0, and those results.

        Such a result is not the parameter itself, so the design must solve for the parameter.
        """
        results = {
            name: prior._checked(name, self._priors[name].about)
            for name, prior in self.overrides.items()
            if isinstance(prior, Published) and prior.age is not None
        }
        held = copy.copy(self)
        held._unsolved, held.targets = frozenset(results), {}
        return held, results

    def fixing(self, values: Mapping[str, float]) -> "Priors":
        """These priors, with some parameters given as numbers."""
        changed = copy.copy(self)
        changed.fixed = self.fixed | dict(values)
        return changed

    def is_flat(self, name: str) -> bool:
        """Whether this parameter is left without a prior."""
        return self.flat and name not in self.overrides

    def variable(self, name: str, dims: str | None = None) -> Any:
        """Add the parameter `name` to the open PyMC model."""
        label, prior = label_of(name), self._priors[name]
        if name in self.fixed:
            from bayespen.inference.compat import pm

            return pm.Deterministic(label, pm.Data(f"{label}_fixed", self.fixed[name]))
        if name in self._unsolved:
            self.targets[name] = self.overrides[name]._target(label)
            return np.zeros(())
        if isinstance(published := self.overrides.get(name), Published):
            return published._checked(name, prior.about)._variable(name, label)
        if name in self.overrides:
            from bayespen.inference.overrides import register

            rv = register(label, self.overrides[name], prior.support, dims)
        else:
            rv = _distribution(label, prior, prior.arguments, dims)
        rv.tag.unit = prior.unit
        return rv

    def vector(self, label: str, names: Sequence[str], dims: str) -> Any:
        """Add parameters that share a distribution as one vector, whose `dims` are their names."""
        import pymc as pm
        import pytensor.tensor as pt

        model = pm.modelcontext(None)
        model.add_coord(dims, list(names))
        plain = [name for name in names if name not in self.overrides]
        if not names:
            # It is not a `pm.Deterministic`, because samplers and ArviZ fail on empty ones.
            empty = pt.zeros(0).copy(name=model.name_for(label))
            model.add_named_variable(empty, (dims,))
            return empty
        if len(plain) == len(names):
            return self._stacked(label, plain, dims)
        entries = {name: self.variable(name) for name in names if name in self.overrides}
        if plain:
            model.add_coord(f"other_{dims}", plain)
            others = self._stacked(f"other_{label}", plain, f"other_{dims}")
            entries |= {name: others[index] for index, name in enumerate(plain)}
        values = pt.stack([entries[name] for name in names])
        # The design names the vector itself, once it has solved for the rest.
        return values if self._unsolved & set(names) else pm.Deterministic(label, values, dims=dims)

    def _stacked(self, label: str, names: Sequence[str], dims: str) -> Any:
        priors = [self._priors[name] for name in names]
        arguments = {key: [prior.arguments[key] for prior in priors] for key in priors[0].arguments}
        rv = _distribution(label, priors[0], arguments, dims)
        rv.tag.unit = np.array([prior.unit for prior in priors])
        return rv


def label_of(name: str) -> str:
    """A prior's name as that of a PyMC variable."""
    return re.sub(r"[/\s]|::", "_", name.replace(" | ", "|"))


def units_of(variables: Sequence[Any], values: Sequence[Any]) -> Floats:
    """The `Prior.unit` of every entry of the variables, end to end."""
    pairs = zip(variables, values, strict=True)
    return np.concatenate([np.full(np.size(v), getattr(rv.tag, "unit", 1.0)) for rv, v in pairs])


def _distribution(label: str, prior: Prior, arguments: Mapping[str, Any], dims: str | None) -> Any:
    import pymc as pm

    exact = {key: np.asarray(value, dtype=float) for key, value in arguments.items()}
    return prior.family(pm)(label, **exact, dims=dims)
