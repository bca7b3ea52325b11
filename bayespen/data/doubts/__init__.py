"""What an epidemiologist would query in a table that breaks no rule.

A doubt is a function from a `Table` to the messages that it has about it, usually none.
`Columns.finish` gives each message as a warning, or as an error if it is a `Refusal`.
"""

from bayespen.data.doubts import ages, families, losses, spellings, statuses
from bayespen.data.doubts.table import Doubt, Table

DOUBTS: tuple[Doubt, ...] = (
    ages.impossible_ages,
    ages.two_units,
    ages.onset_after_current_age,
    ages.onset_at_zero,
    ages.ages_in_groups,
    ages.parents_too_young,
    ages.exposure_from_birth,
    statuses.one_status_filled_in,
    statuses.only_cases_listed,
    statuses.one_column_copied,
    statuses.status_named_for_the_unaffected,
    statuses.one_result_filled_in,
    statuses.everyone_tested,
    spellings.ids_spelt_two_ways,
    spellings.merged_spellings,
    spellings.stray_levels,
    spellings.sex_in_two_codings,
    families.entered_twice,
    families.people_in_two_families,
    families.doubtful_parents,
    families.doubtful_twins,
    losses.only_cases_from_birth,
    losses.unaffected_at_zero,
    losses.unknown_onset_as_none,
    losses.unused_weights,
    losses.probands_as_relatives,
)


def doubts_about(table: Table) -> list[str]:
    """Every doubt's messages."""
    return [message for doubt in DOUBTS for message in doubt(table)]
