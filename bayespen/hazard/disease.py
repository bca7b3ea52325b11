"""`bp.Disease`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from bayespen.errors import check_choice

if TYPE_CHECKING:
    from bayespen.inference.published import Published

# The row of a table that is about the first onset of any disease.
ANY = "any"

_COLUMNS = ("age", "affected", "sex", "censor")
_BASELINE = ("population", "incidence", "baseline", "baseline_knots")
# The ways in which a known penetrance is given.
_PENETRANCE = ("hazard_ratio", "risk", "rates")


@dataclass(frozen=True, eq=False)
class Disease:
    """One disease of a `PedigreePenetrance` or `KnownPenetrance`: its columns and options.

    An option that is left at None is the model's. Given the genotype and the polygene, a person's
    diseases are independent.

    Parameters
    ----------
    age
        The column of ages at onset, or last ages known to be unaffected.
    affected
        The column that says who had an onset: 1, 0, or blank if unknown.
    sex
        "F" or "M", if only one sex can have the disease. Its risks are then that sex's.
    censor
        The column of ages at which follow-up of this disease ended, as at preventive surgery.
    population
        A registry's rates of this disease, which the whole population must have.
    incidence
        Non-carriers' rates of this disease, in place of `population`.
    polygene_sd
        The SD of the polygene's log hazard ratio, "estimate", or 0 for none. All diseases share
        one polygene, so those that have it go together in a family and in a person.
    formula, hazard_ratio, interior_knots, degree, baseline, baseline_knots
        As for `PedigreePenetrance`.
    risk, rates
        For `KnownPenetrance` only, and as there. So is a `hazard_ratio` that is a number, a
        `Published` or a table.

    Examples
    --------
    >>> import bayespen as bp
    >>> ovary = bp.Disease("age_ovary", "affected_ovary", sex="F", hazard_ratio="constant")
    >>> ovary.options({"hazard_ratio": "spline", "interior_knots": 2, "polygene_sd": 1.3})
    {'polygene_sd': 1.3, 'hazard_ratio': 'constant'}
    """

    age: str = "age"
    affected: str = "affected"
    _: KW_ONLY
    sex: Literal["F", "M"] | None = None
    censor: str | None = None
    population: pd.DataFrame | float | None = None
    incidence: pd.DataFrame | float | None = None
    polygene_sd: float | Literal["estimate"] | None = None
    formula: str | None = None
    hazard_ratio: "Literal['spline', 'constant'] | float | pd.DataFrame | Published | None" = None
    interior_knots: int | Sequence[float] | None = None
    degree: int | None = None
    baseline: Literal["spline", "weibull"] | None = None
    baseline_knots: int | Sequence[float] | None = None
    risk: "float | pd.DataFrame | Published | None" = None
    rates: "float | pd.DataFrame | Published | None" = None

    def __post_init__(self) -> None:
        check_choice("sex", self.sex, ("F", "M", None))
        for role, column in {
            "age": self.age,
            "affected": self.affected,
            "censor": self.censor or "",
        }.items():
            if not isinstance(column, str):
                raise ValueError(f"A disease's {role} must be a column's name, not {column!r}.")

    def __repr__(self) -> str:
        shown = {k: "<table>" if hasattr(v, "columns") else repr(v) for k, v in self._given.items()}
        return f"Disease({', '.join(f'{name}={text}' for name, text in shown.items())})"

    def options(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """This disease's options, and those of the model's `defaults` that they do not overrule."""
        chosen = {name: value for name, value in self._given.items() if name not in _COLUMNS}
        overruled = set(chosen)
        if overruled.intersection(_BASELINE):
            overruled |= set(_BASELINE)
        if overruled.intersection(_PENETRANCE):
            overruled |= set(_PENETRANCE)
        if isinstance(self.hazard_ratio, str) and self.hazard_ratio == "constant":
            overruled |= {"interior_knots", "degree"}
        elif overruled & {"interior_knots", "degree"}:
            chosen.setdefault("hazard_ratio", "spline")
        return {name: value for name, value in defaults.items() if name not in overruled} | chosen

    @property
    def _given(self) -> dict[str, Any]:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


def check_diseases(diseases: object) -> dict[str, Disease]:
    """Refuse anything but a mapping from names that can label tables and variables to diseases."""
    example = 'as in diseases={"breast": bp.Disease(age="age_bc", affected="bc")}'
    if not isinstance(diseases, Mapping) or not diseases:
        raise ValueError(f"diseases must map each name to a bp.Disease, {example}.")
    columns: dict[str, str] = {}
    for name, disease in diseases.items():
        if not isinstance(disease, Disease):
            raise ValueError(f"Disease {name!r} must be a bp.Disease, {example}.")
        if not isinstance(name, str) or not name.strip() or name == ANY or set(name) & set("/:"):
            raise ValueError(
                f"{name!r} cannot name a disease. Use text without / or :, other than {ANY!r}, "
                "which tables keep for the risk of any of them."
            )
        if (other := columns.setdefault(disease.affected, name)) != name:
            raise ValueError(
                f"Diseases {other!r} and {name!r} both read column {disease.affected!r}, which "
                "would count each onset twice. Give each its own age= and affected=."
            )
    return dict(diseases)
