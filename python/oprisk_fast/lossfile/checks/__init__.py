"""The input checks that `inspect`, `fit`, `run` and the Python functions share.

A check emits a `Question`. It is required, and so refuses the input, where the evidence of an error
is strong and the figures depend on the answer; otherwise it is a warning.
"""

from ..._errors import capture_warnings, emit_warnings, prefix_warnings
from ..reader_options import Usage
from ..reconciliation import LossesBuilder
from . import amount_checks, event_checks, label_checks, period_checks, row_checks, sample_checks

_ROW_CHECKS = (
    row_checks.check_header,
    row_checks.check_totals,
    label_checks.check_selections,
    label_checks.check_statuses,
    row_checks.check_skipped_text,
    row_checks.check_skipped_reversals,
    amount_checks.check_currencies,
    amount_checks.check_column_units,
    amount_checks.check_unit_change,
    amount_checks.check_net_amounts,
    amount_checks.check_placeholder_amounts,
    event_checks.check_duplicates,
    event_checks.check_repeated_events,
    event_checks.check_snapshots,
    event_checks.check_placeholder_events,
    period_checks.check_date_column,
    period_checks.check_future_dates,
    period_checks.check_filtered_years,
    period_checks.check_years_option,
    period_checks.check_period_coverage,
)
_SAMPLE_CHECKS = (
    sample_checks.check_threshold,
    sample_checks.check_censoring,
    sample_checks.check_trend,
)


def check_rows(builder: LossesBuilder, usage: Usage) -> None:
    """Check that the losses and their period are the ones that the file means."""
    for check in _ROW_CHECKS:
        check(builder, usage)


def check_sample(builder: LossesBuilder, usage: Usage) -> None:
    """Check the assumptions of a fit. Run it once no answer to `check_rows` changes the losses."""
    with capture_warnings() as diagnostics:
        for check in _SAMPLE_CHECKS:
            check(builder, usage)
    prefix = "" if usage.cell is None else f"cell {usage.cell!r}: "
    emit_warnings(prefix_warnings(prefix, diagnostics, usage.cell))
