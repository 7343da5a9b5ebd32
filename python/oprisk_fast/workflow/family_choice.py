"""The result of `oprisk fit`, its JSON, and its model-file block."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import fitting
from .._errors import Diagnostic, InputError, capture_warnings
from .._html import choose_digits, format_significant
from .._version import __version__
from ..fitting import Candidate, Fit, Ranking, Statistic, Table
from ..fitting.candidates import DISAGREEMENTS, find_disagreements, reword_tail_start
from ..fitting.columns import get_rows
from ..fitting.excesses import select_thresholds
from ..fitting.fitted import get_sample, get_splice_fits
from ..fitting.ranking import bootstrap_proposal, exclude_splices, get_best_family, rank
from ..lossfile.losses import Losses
from ..lossfile.questions import format_toml, list_accepted_kinds
from ..modelfile.family_keys import FrequencyTable
from .annual_var import AnnualVar, compute_annual_var, diagnose_proposed_var
from .cells.cell_data import build_recording, build_sample, get_counts_and_exposures
from .history import diagnose_largest_loss
from .result_file import serialize_diagnostics, to_json_types

FORMAT = 1
_DISPERSION_SIGNIFICANCE = 0.01
_ANNUAL_KEYS = ("level", "proposed", "low", "high", "infinite_mean", "failed")


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The fitting options of `fit_losses`."""

    families: Sequence[Any] | None = None
    splice_at: float | str | None = None
    level: float = 0.999
    resamples: int | None = None
    seed: int = 0
    n_jobs: int | None = None
    progress: Callable[[str, int, int], None] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `fit_losses` returns.

    Attributes
    ----------
    losses : Losses
    keys : dict
        The `losses` table of a model file that reads the same losses.
    seed : int
    ranking : Ranking
        The severities, with the one that is `proposed`.
    frequency : Fit or None
        None, like the next two, where the period is unknown.
    dispersion : Statistic or None
        The test of the yearly counts against a Poisson.
    annual : object or None
        The annual VaR: its `level`, the `proposed` model's figure, and the `low` and `high` ends
        of its 95% confidence interval across parameters, families and splice points. `each` maps a
        candidate to its `value`, `low` and `high`.
    thresholds : Table or None
        The GPD, Hill's estimate and the mean excess above each of a few thresholds.
    """

    losses: Losses
    keys: dict[str, Any]
    seed: int
    ranking: Ranking
    frequency: Fit | None
    dispersion: Statistic | None
    annual: AnnualVar | None
    thresholds: Table | None

    def __repr__(self) -> str:
        prefix = f"Findings: {self.ranking.proposed.name} is proposed"
        if (annual := self.annual) is None:
            return f"{prefix}; the period is unknown, so there is no annual VaR"
        value, low, high = format_with_interval(annual.proposed, annual.low, annual.high)
        return f"{prefix}; annual {100 * annual.level:g}% VaR {value}, 95% range {low} to {high}"

    @property
    def warnings(self) -> list[Diagnostic]:
        """The diagnostics of the proposed model. Those of other candidates stay on their fits."""
        ranking, annual = self.ranking, self.annual
        warnings = [*self.losses.warnings, *_check_largest_loss(self, 1)]
        warnings += (reword_tail_start(ranking, item) for item in ranking.warnings)
        if annual is not None:
            warnings = [item for item in warnings if item.kind not in DISAGREEMENTS]
            subject = f"the annual {100 * annual.level:g}% VaR"
            warnings += find_disagreements(
                ranking, subject, lambda c: annual.each.get(c, (np.nan,) * 3)
            )
            warnings += diagnose_proposed_var(annual, ranking.proposed)
        warnings += ranking.proposed.fit.warnings
        if self.frequency is not None:
            kinds = {"mass-below-threshold", "trend"} - {w.kind for w in self.losses.warnings}
            warnings += (w for w in self.frequency.warnings if w.kind in kinds)
        if self.frequency is None:
            text = (
                "no dates tell the observation period, so there is no rate and no annual VaR: "
                "give --years, or --from and --to; in Python, years, or start and end"
            )
            warnings.append(Diagnostic("period", text))
        if annual is not None and annual.failed:
            text = f"{annual.failed:,} replicates failed, so the interval may be too narrow"
            warnings.append(Diagnostic("failed-refits", text))
        return warnings

    @property
    def block(self) -> str:
        """A `[[cell]]` that fits the proposed model again when the model is run."""
        where = self.keys.get("where", {}).values()
        name = ", ".join(" or ".join(map(str, v)) if isinstance(v, list) else str(v) for v in where)
        frequency = self.frequency.family if self.frequency else "poisson"
        lines = [
            "[[cell]]",
            f"name = {format_toml(name or self.losses.file.stem)}",
            f"losses = {format_toml(self.keys)}"
            + ("" if self.frequency else "  # add: years = ..."),
            f"frequency = {format_toml({'family': frequency})}",
            f"severity = {format_toml(to_severity_keys(self.ranking.proposed.fit))}",
        ]
        lines += format_accept_line(self.losses.warnings)
        if self.ranking.tail not in (None, self.ranking.proposed):
            lines.append(f"# severity = {format_toml(to_severity_keys(self.ranking.tail.fit))}")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: what is infinite or undefined is None."""
        losses, ranking, table = self.losses, self.ranking, self.thresholds or Table("")
        serialize = partial(_serialize_candidate, annual=self.annual)
        document = {
            "format": FORMAT,
            "version": __version__,
            "seed": self.seed,
            "level": ranking.level,
            "resamples": ranking.resamples,
            "warnings": self.warnings,
            "diagnostics": serialize_diagnostics(self.warnings),
            "inputs": list_inputs(losses),
            "losses": {
                "count": len(losses),
                "threshold": losses.threshold,
                "censored": ranking.best.fit.censored,
                "years": losses.period and losses.period.years,
                "left_out": losses.left_out,
                "reconciliation": losses.reconciliation,
            },
            "frequency": self.frequency and _serialize_fit(self.frequency),
            "dispersion": self.dispersion and self.dispersion._asdict(),
            "annual": self.annual and {key: getattr(self.annual, key) for key in _ANNUAL_KEYS},
            "best": get_best_family(ranking).fit.family,
            "proposed": serialize(ranking.proposed),
            "families": list(map(serialize, ranking.candidates)),
            "failed": ranking.failed,
            "tail": ranking.tail and serialize(ranking.tail),
            "splices": list(map(serialize, ranking.splices)),
            "thresholds": [dict(zip(table, r, strict=True)) for r in get_rows(table)],
            "model_block": self.block,
        }
        return to_json_types(document)


def format_accept_line(warnings: Iterable[Diagnostic]) -> list[str]:
    """Return the model block's `accept` line, or no line if no refusal was accepted."""
    return [f"accept = {format_toml(kinds)}"] if (kinds := list_accepted_kinds(warnings)) else []


def _check_largest_loss(findings: Findings, test_count: int) -> list[Diagnostic]:
    frequency = None if findings.frequency is None else findings.frequency.distribution
    severity, level = findings.ranking.proposed.fit.distribution, findings.ranking.level
    var = np.inf if findings.annual is None else findings.annual.proposed
    return diagnose_largest_loss(findings.losses, frequency, severity, var, level, test_count)


def filter_warnings(findings: Findings, test_count: int) -> list[Diagnostic]:
    """Return the warnings that survive a Bonferroni correction for `test_count` groups."""
    insignificant = set(_check_largest_loss(findings, 1)) - set(
        _check_largest_loss(findings, test_count)
    )
    return [diagnostic for diagnostic in findings.warnings if diagnostic not in insignificant]


def format_with_interval(value: float, low: float, high: float) -> list[str]:
    """Format a value and its interval, to the significant digits that the interval supports."""
    return [format_significant(x, choose_digits(low, high)) for x in (value, low, high)]


def _rank_severities(losses: Losses, settings: FitSettings, name: str, shared: bool) -> Ranking:
    progress = settings.progress or (lambda *_: None)
    try:
        ranking = rank(
            build_sample(losses),
            threshold=losses.threshold,
            families=settings.families,
            splice_at=settings.splice_at,
            level=settings.level,
            resamples=settings.resamples or 0,
            rng=settings.seed,
            n_jobs=settings.n_jobs,
            progress=partial(progress, f"Fitting {name}".strip()),
        )
    except InputError as error:
        raise InputError(f"{error} (read {losses})", kind=error.kind) from None
    ranking = exclude_splices(ranking) if shared else ranking
    if settings.resamples is not None:
        return ranking
    progress("Testing", 0, 1)
    return bootstrap_proposal(ranking, settings.seed, settings.n_jobs)


def _choose_frequency(losses: Losses, severity: Fit) -> tuple[Fit | None, Statistic | None]:
    if losses.period is None:
        return None, None
    counts, dispersion, recording = losses.annual_counts, None, build_recording(losses, severity)
    if counts is not None and counts.size > 1 and counts.any():
        yearly, lengths = get_counts_and_exposures(losses, FrequencyTable(family="poisson"))
        shares = recording and recording.get_shares(np.array(yearly), lengths)[: counts.size]
        dispersion = fitting.dispersion_test(counts, years=shares)
    is_over_dispersed = dispersion is not None and dispersion.p_value < _DISPERSION_SIGNIFICANCE
    family = "negative-binomial" if is_over_dispersed else "poisson"
    return _fit_frequency(losses, family, severity), dispersion


def _fit_frequency(losses: Losses, family: str, severity: Fit) -> Fit:
    """Fit the yearly counts. If the thresholds vary, the rate depends on `severity`."""
    counts, years = get_counts_and_exposures(losses, FrequencyTable(family=family))
    return fitting.fit(family, counts, years=years, severity=build_recording(losses, severity))


def _build_threshold_table(ranking: Ranking) -> Table | None:
    sample = get_sample(ranking.best.fit)
    amounts = select_thresholds(sample.exact, 7, 15, max_share=0.75)
    if ranking.tail is not None:
        amounts = np.union1d(amounts, ranking.tail.fit.parameters["splice_at"])
    try:
        gpd = fitting.stability(sample, amounts)
    except InputError:
        # Too few distinct losses, which the ranking already reports.
        return None
    if not amounts.size:
        return None
    hill = fitting.hill(sample.losses, gpd["count"])["xi"]
    mean_excess = fitting.mean_excess(sample.losses, amounts)["mean_excess"]
    for row, amount in enumerate(amounts):
        if (tail := sample.above(amount)).non_iid_reason:
            # Hill's estimate is a Pareto's maximum likelihood. The mean has no such form.
            hill[row], mean_excess[row] = tail.pareto_xi, np.nan
    columns = {name: gpd[name] for name in ("threshold", "count", "xi", "se", "scale")}
    return Table("The tail above each threshold", **columns, hill=hill, mean_excess=mean_excess)


def propose_model(
    losses: Losses,
    keys: dict[str, Any],
    settings: FitSettings,
    group: str | None = None,
    *,
    shared: bool = False,
) -> Findings:
    """Rank the severities, fit the frequency, and compute the annual VaR.

    If `group` is set, rejected severities get no annual VaR. `shared` marks the fit to all groups,
    which those with too few losses borrow.
    """
    ranking, annual = _rank_severities(losses, settings, group or "", shared), None
    with capture_warnings():
        frequency, dispersion = _choose_frequency(losses, ranking.proposed.fit)
        if frequency is not None:
            fit_counts = partial(_fit_frequency, losses, frequency.family)
            annual = compute_annual_var(
                ranking, fit_counts, settings.seed, include_rejected=group is None
            )
    thresholds = _build_threshold_table(ranking)
    return Findings(losses, keys, settings.seed, ranking, frequency, dispersion, annual, thresholds)


def to_severity_keys(fit: Fit) -> dict[str, Any]:
    keys: dict[str, Any] = {"family": fit.family}
    if fit.family == "spliced":
        body = getattr(get_splice_fits(fit)[0], "family", "empirical")
        keys |= {"body": body, "tail": "gpd", "splice_at": fit.parameters["splice_at"]}
    if fit.family == "mixture":
        keys["components"] = [
            getattr(component, "severity", component).family
            for component in fit.distribution.components
        ]
    return keys


def list_inputs(losses: Losses) -> list[dict[str, Any]]:
    entry = {"file": str(losses.file), "sha256": losses.sha256, "rows": losses.rows}
    return [entry | ({} if losses.sheet is None else {"sheet": losses.sheet}), *losses.other_inputs]


def _serialize_fit(fit: Fit) -> dict[str, Any]:
    names = ("family", "method", "parameters", "se", "loglik", "aic", "bic", "warnings")
    return {name: getattr(fit, name) for name in names}


def _serialize_candidate(candidate: Candidate, annual: AnnualVar | None) -> dict[str, Any]:
    interval = annual and annual.each.get(candidate)
    return _serialize_fit(candidate.fit) | {
        "weight": candidate.weight,
        "annual": interval and interval._asdict(),
        "mass_below_threshold": candidate.fit.mass_below_threshold,
        "statistics": {name: test._asdict() for name, test in candidate.statistics.items()},
        "quantile": {"value": candidate.quantile, "low": candidate.low, "high": candidate.high},
    }
