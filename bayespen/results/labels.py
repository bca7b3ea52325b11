"""Terms, groups and levels in the words of a paper: "Male vs female" for `sex[T.M]`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayespen.data.formulas.covariates import Covariates
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of, text_of
from bayespen.results.curves import Curves, SummaryRow
from bayespen.results.uncertainty import Posterior, Uncertainty

_GROUPS = {
    "carrier": "Carriers",
    "noncarrier": "Non-carriers",
    "heterozygote": "Heterozygotes",
    "homozygote": "Homozygotes",
    "paternal": "Paternal variant",
    "maternal": "Maternal variant",
    "all": "",
}
_SEXES = {
    **dict.fromkeys(["f", "female", "females", "woman", "women"], "female"),
    **dict.fromkeys(["m", "male", "males", "man", "men"], "male"),
}
_OTHER_ROWS = {
    "frailty_variance": "Frailty variance",
    "kendall_tau": "Kendall's tau",
    "polygene_sd": "SD of the polygene",
}


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at a character, except where it stands in round or square brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == separator and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def capitalised(text: str) -> str:
    """With a capital, unless the first word is a name such as `mlh1` or `prs`."""
    is_word = re.match(r"([a-z-]{4,}|age|any|men|no|per|sex)(?!\w)", text)
    return text[:1].upper() + text[1:] if is_word else text


def group_name(group: str) -> str:
    """A genotype in a legend. It is blank if the model has no genotypes."""
    return _GROUPS.get(group, capitalised(group))


def level_name(variable: str, level: object) -> str:
    """`female`, or `site = B`."""
    if _sex(variable, level):
        return _sex(variable, level)
    if isinstance(level, float) and np.isinf(level):
        return f"no {_event(variable)}"
    return f"{variable} = {text_of(level)}"


def levels_name(levels: Mapping[str, object]) -> str:
    """`female, site = B`."""
    return ", ".join(level_name(variable, level) for variable, level in levels.items())


def interval_name(
    uncertainty: Uncertainty, ci_prob: float, simultaneous: bool = False, of_curves: bool = False
) -> str:
    """`95% confidence intervals (bootstrap percentiles, 200 resamples of families)`."""
    scope = "simultaneous " if simultaneous else "pointwise " * of_curves
    start, how = f"{100 * ci_prob:g}% {scope}", uncertainty.label
    if not isinstance(uncertainty, Posterior):
        return f"{start}confidence intervals ({how})"
    return start + how.replace("posterior intervals", "credible intervals")


def unexposed(curves: Curves, by: Any, at: Any, over: Any) -> str:
    """A sentence on the exposures that never start because no argument names them, or nothing."""
    named = [by] if isinstance(by, str) else list(by or ())
    named += [*(at or ()), *getattr(over, "columns", ())]
    starts = curves.covariates.start_ages if curves.covariates else ()
    never = [_event(name) for name in starts if header_key(name) not in map(header_key, named)]
    return f"Results are for people without {' or '.join(never)}." * bool(never)


def row_labels(curves: Curves, rows: list[SummaryRow]) -> dict[str, str]:
    """A label for each row of the summary, by its name."""
    labels = {}
    for row in rows:
        disease, _, name = row.name.rpartition("::")
        part = curves.parts().get(disease, curves)
        others = [r.name.rpartition("::")[2] for r in rows if r.name.rpartition("::")[0] == disease]
        label = row.label or _OTHER_ROWS.get(name) or name.replace("_", " ")
        if not row.label and part.covariates and _is_in_formula(name, part.covariates):
            label = _term_label(name, part.covariates, others, part.groups)
        labels[row.name] = f"{capitalised(disease)}: {label}" if disease else capitalised(label)
    # Two rows must never look alike.
    shown = list(labels.values())
    return {name: label if shown.count(label) == 1 else name for name, label in labels.items()}


def _is_in_formula(name: str, covariates: Covariates) -> bool:
    return name in covariates.terms or bool(re.search(r"\b(bands|slope|after)\(", name))


def _sex(variable: str, level: object) -> str:
    return _SEXES.get(key_of(level), "") if header_key(variable) in ("sex", "gender") else ""


def _term_label(name: str, covariates: Covariates, rows: list[str], groups: tuple[str, ...]) -> str:
    """What is compared, then among whom: "carrier vs non-carrier, female"."""
    factors = split_outside_brackets(name, ":")
    parts = [_factor_label(factor, covariates, groups) for factor in factors]
    compared = [text for text, is_comparison in parts if is_comparison]
    among = [text for text, is_comparison in parts if not is_comparison]
    # A term that also interacts holds at the other factor's reference level only.
    for row in rows:
        wider = split_outside_brackets(row, ":")
        if len(wider) == len(factors) + 1 and set(factors) < set(wider):
            (extra,) = set(wider) - set(factors)
            among.append(_reference(extra, covariates))
    text = "".join(compared)
    if len(compared) > 1:
        text = "interaction: " + " × ".join(re.split(" vs |, ", part)[0] for part in compared)
    return ", ".join(filter(None, dict.fromkeys([text, *among])))


def _parsed(factor: str, covariates: Covariates) -> tuple[str, str, str | None]:
    """The variable, the level, and the reference level if the factor is a contrast with one."""
    for known in covariates.factors:
        if known.levels is not None and factor.startswith(f"{known.text}["):
            variable, level = known.expression.bare_column or known.text, factor[len(known.text) :]
            if level.startswith("[T."):
                return variable, level[3:-1], known.levels[known.reference]
            return variable, level[1:-1], None
    return factor, "", None


def _reference(factor: str, covariates: Covariates) -> str:
    variable, level, reference = _parsed(factor, covariates)
    if factor in covariates.latent:
        return "non-carriers" if factor == "carrier" else f"without {factor}"
    if found := re.fullmatch(r"slope\((.*)\)", factor):
        return f"at age {found[1]}"
    if reference is not None:
        return level_name(variable, reference)
    if factor.startswith("after("):
        return f"before {_event(factor)}"
    return f"{factor} = 0" if factor in covariates.variables and not level else ""


def _event(factor: str) -> str:
    """`surgery`, for `age_surgery` or `after(age_surgery)`."""
    column = factor.removeprefix("after(").removesuffix(")")
    return re.sub(r"^age_(at_)?|_age$", "", column).replace("_", " ")


def _factor_label(factor: str, covariates: Covariates, groups: tuple[str, ...]) -> tuple[str, bool]:
    """Its words, and whether it compares people rather than picks some out."""
    if factor == "carrier" and "homozygote" in groups:
        return "per copy of the variant", True
    if factor in covariates.latent:
        who = "carrier" if factor == "carrier" else f"{factor} carrier"
        return f"{who} vs non-carrier", True
    if found := re.fullmatch(r"bands\(.*\)\[(T\.)?(.*)\]", factor):
        return f"age {found[2].replace('-', '–')}" + " vs youngest" * bool(found[1]), bool(found[1])
    if factor.startswith("slope("):
        return "change per year of age", False
    if factor.startswith("after("):
        return f"after {_event(factor)} vs before", True
    variable, level, reference = _parsed(factor, covariates)
    if reference is not None:
        if _sex(variable, level) and _sex(variable, reference):
            return f"{_sex(variable, level)} vs {_sex(variable, reference)}", True
        return f"{variable.replace('_', ' ')} {level} vs {reference}", True
    if level:
        return level_name(variable, level), False
    if factor in covariates.variables:
        is_flag = np.isin(covariates.profiles[factor].to_numpy(), (0, 1)).all()
        return factor.replace("_", " ") + (", yes vs no" if is_flag else ", per unit"), True
    if found := re.fullmatch(r"(center|scale|standardize)\((\w+)\)", factor):
        return f"{found[2]}, per {'unit' if found[1] == 'center' else 'SD'}", True
    return factor, True
