"""Sentences for the Methods section of a paper."""

from bayespen.designs.case_control_onset.counts import Rows
from bayespen.designs.case_control_onset.spline import OnsetBasis

SOLVERS = {
    "npmle": "The likelihood was maximised by Newton-type steps.",
    "one_step": "The estimate was that paper's efficient one, a single scoring step from "
    "Lynden-Bell's estimator.",
    "lynden_bell": "The estimate was Lynden-Bell's, which uses the cases alone.",
}


def onset_methods(rows: Rows, basis: OnsetBasis | None, pi: float | None) -> str:
    """The likelihood with its options. The solver's sentence is in `SOLVERS`."""
    shape = "a step function with a jump at each onset age"
    if basis is not None:
        shape = f"a mixture of cubic M-splines with {len(basis.splines.knots) - 2} interior knots"
        shape += " and a jump at birth" * basis.at_birth
    span = "year" if rows.width == 1 else f"age group, of width {rows.width:g},"
    sentences = [
        "The likelihood was that of being a case given the age at enrolment, and of the cases' "
        "onset ages truncated at enrolment (Bagiella and Rabinowitz 2000). It assumes that "
        "controls were not matched on age.",
        f"The distribution of onset age was {shape}.",
        "" if pi is None else f"The risk by age {rows.oldest:g} was fixed at {pi:g}.",
        f"People were taken to have lived through half of the {span} in which they enrolled."
        * rows.is_rounded,
        "Each person's log-likelihood was multiplied by their sampling weight." * rows.is_weighted,
    ]
    return " ".join(filter(None, sentences))
