"""The draws of a posterior, and their summaries."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _html
from .._checks import FloatArray, validate_choice, validate_integer, validate_level
from .._errors import Diagnostic, InputError, warn
from ..distributions import Frequency, Severity, Uncertain
from ..distributions.uncertain import Moments
from . import criteria, storage
from .criteria import Criterion
from .mcmc import convergence
from .moments import assess_moments
from .target.default_priors import complete_priors
from .target.evidence import Evidence

_DIAGNOSTICS = ("MC error", "ESS", "tail ESS", "R-hat")
SUMMARY_HEADER = ("", "mean", "sd", "2.5%", "median", "97.5%", *_DIAGNOSTICS)


@dataclass(frozen=True)
class ParameterSummary:
    """One parameter's posterior, and how well the draws describe it.

    Attributes
    ----------
    mean, sd, median
    low, high
        The equal-tailed 95% credible interval.
    mcse
        The Monte Carlo standard error of `mean`.
    ess_bulk, ess_tail
        The effective sample sizes, for the centre and for the 5% and 95% quantiles.
    r_hat
        Rank-normalised split R̂; near 1 when the chains agree.
    acceptance
        The share of proposals accepted after the warm-up.
    """

    mean: float
    sd: float
    low: float
    median: float
    high: float
    mcse: float
    ess_bulk: float
    ess_tail: float
    r_hat: float
    acceptance: float


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Uncertain):
    """What `sample_posterior` returns. It stands in a `Cell` for a frequency, a severity or both.

    Attributes
    ----------
    draws
        For each free parameter, a read-only array of shape (chains, draws), without the warm-up.
    method
        The sampler used: "mh", "mh-sa", "gibbs", or what "auto" chose, "exact" or "independence".
    warnings
        Diagnostics of the posterior. A simulation passes them on to its result.
    """

    draws: Mapping[str, FloatArray]
    method: str
    warnings: tuple[Diagnostic, ...]
    _acceptance: Mapping[str, float]
    _evidence: Evidence
    _convergence: dict[str, convergence.Convergence] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for values in self.draws.values():
            values.flags.writeable = False

    @cached_property
    def summary(self) -> dict[str, ParameterSummary]:
        """Moments, quantiles and diagnostics, by parameter."""
        rows = {}
        for name, values in self.draws.items():
            result = self._convergence.get(name) or convergence.diagnose_convergence(values)
            with np.errstate(over="ignore", invalid="ignore"):
                moments = values.mean(), values.std(ddof=1)
                error = convergence.estimate_mcse(values)
            statistics = *moments, *np.quantile(values, [0.025, 0.5, 0.975]), error
            rest = result.ess_bulk, result.ess_tail, result.r_hat, self._acceptance[name]
            rows[name] = ParameterSummary(*map(float, (*statistics, *rest)))
        return rows

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed credible interval of one parameter.

        Parameters
        ----------
        name
            A key of `draws`.
        level
            The interval's probability.

        Returns
        -------
        low, high : float

        Examples
        --------
        >>> import oprisk_fast as op
        >>> posterior = op.sample_posterior("poisson", [12, 9, 11, 20], rng=1)
        >>> [round(end) for end in posterior.interval("rate")]
        [10, 17]
        """
        tail = (1 - validate_level(level)) / 2
        low, high = np.quantile(get_parameter_draws(self, name), [tail, 1 - tail])
        return float(low), float(high)

    def autocorrelation(self, name: str, lags: int = 40) -> FloatArray:
        """The autocorrelation of one parameter's draws at lags 0 to `lags`, over all chains.

        Parameters
        ----------
        name
            A key of `draws`.
        lags
            The last lag; fewer are given where the chains are shorter.

        Returns
        -------
        ndarray
            One value for each lag, from 0.
        """
        values = get_parameter_draws(self, name)
        lags = min(validate_integer("lags", lags), values.shape[1] - 1)
        return convergence.compute_autocorrelation(values, lags)

    def dic(self) -> Criterion:
        """The deviance information criterion, D(θ̄) + 2p with p = mean D(θ) − D(θ̄)."""
        return criteria.compute_dic(self._evidence, self._thin_for_criteria(), self._means)

    def waic(self) -> Criterion:
        """The widely applicable information criterion, −2(lppd − p) with p = Σ var ln f(xᵢ|θ)."""
        return criteria.compute_waic(self._evidence, self._thin_for_criteria())

    @property
    def infinite_mean_probability(self) -> float:
        """The posterior probability that the severity's tail index is at most 1; 0 without one."""
        severities = self._get_severities()
        return 0.0 if severities is None else float(np.mean(severities.tail_index <= 1))

    @property
    def left_out(self) -> int:
        """How many losses, internal and external, lay below their thresholds and were not used."""
        return self._evidence.left_out

    @property
    def frequency(self) -> Frequency | None:
        """The frequency at the posterior means; None if the posterior has none."""
        return self._evidence.build_frequency(self._means)

    @property
    def severity(self) -> Severity | None:
        """The severity at the posterior means, with its threshold or splice; or None.

        It warns where the means, taken together, are not typical of the posterior.
        """
        if self._evidence.severity and self._has_atypical_means:
            warn(
                "plug-in",
                "the posterior is so skewed that its means, taken together, give a tail unlike "
                "that of its draws: the plug-in figures mislead, so rely on the predictive ones",
            )
        return self._evidence.build_severity(self._means)

    @cached_property
    def _has_atypical_means(self) -> bool:
        """Whether the plug-in rate of a large loss lies outside the draws' central 80%."""
        draws, evidence = self._thin_draws(1000), self._evidence
        typical = evidence.build_severity({name: np.median(x) for name, x in draws.items()})
        assert typical
        amount = typical.isf(1e-3)
        plug_in = evidence.compute_log_rate(self._means, amount)
        low, high = np.quantile(evidence.compute_log_rate(draws, amount), [0.1, 0.9])
        return not low - 0.1 <= plug_in <= high + 0.1

    def _get_frequencies(self) -> Frequency | None:
        return self._evidence.build_frequency(self._flatten_draws())

    def _get_severities(self) -> Severity | None:
        return self._evidence.build_severity(self._flatten_draws())

    @cached_property
    def _moments(self) -> tuple[Moments, Moments]:
        return assess_moments(self._evidence, self._thin_draws(2000))

    def to_arviz(self) -> Any:
        """The draws for ArviZ: an `xarray.DataTree` with a `posterior` group."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'oprisk-fast[arviz]'") from None
        draws = {name: values.copy() for name, values in self.draws.items()}
        return arviz.from_dict({"posterior": draws})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior to a NumPy archive, without pickle.

        The file holds the losses, scenarios and priors too, which `update_posterior` needs.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> import oprisk_fast as op
        >>> op.sample_posterior("poisson", [12, 9, 11], rng=1).save("rate.npz")
        >>> list(op.bayes.Posterior.load("rate.npz").draws)
        ['rate']
        """
        stored = dict(self.draws), self.method, self.warnings, self._acceptance, self._evidence
        storage.write_posterior(path, stored)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote.

        Parameters
        ----------
        path
            A file from this release or an earlier one.

        Returns
        -------
        Posterior
        """
        return cls(*storage.read_posterior(path))

    @cached_property
    def _means(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in self.draws.items()}

    def _flatten_draws(self) -> dict[str, FloatArray]:
        return {name: values.ravel() for name, values in self.draws.items()}

    def _thin_draws(self, max_draws: int = 4000) -> dict[str, FloatArray]:
        """At most `max_draws` draws of each parameter, evenly spaced."""
        return {name: x[:: -(-x.size // max_draws)] for name, x in self._flatten_draws().items()}

    def _thin_for_criteria(self) -> dict[str, FloatArray]:
        """Every loss is evaluated at every draw, so a large sample gets fewer draws."""
        loss_count = sum(sample.losses.size for sample in self._evidence.samples)
        return self._thin_draws(int(np.clip(4e6 / (loss_count + 1), 1000, 4000)))

    def __repr__(self) -> str:
        rows = [list(SUMMARY_HEADER), *format_summary_rows(self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths, strict=True)) for row in rows]
        warnings = (f"warning: {text}" for text in self.warnings)
        return "\n".join([format_posterior_caption(self), *lines, *warnings])

    def _repr_html_(self) -> str:
        return _html.render_table(
            format_posterior_caption(self), SUMMARY_HEADER, format_summary_rows(self), self.warnings
        )


def require_evidence(posterior: Any) -> Evidence:
    if not isinstance(posterior, Posterior):
        raise InputError(f"a Posterior is needed, not {type(posterior).__name__}")
    if not posterior._evidence.slots:
        raise InputError("posterior is of a user-supplied log density, so it has no sources")
    return posterior._evidence


def get_parameter_draws(posterior: Posterior, name: str) -> FloatArray:
    return posterior.draws[validate_choice("parameter", name, posterior.draws)]


def build_thinned_batches(
    posterior: Posterior, max_draws: int
) -> tuple[Frequency | None, Severity | None]:
    """Batches of the frequency and the severity at up to `max_draws` draws."""
    draws = posterior._thin_draws(max_draws)
    return posterior._evidence.build_frequency(draws), posterior._evidence.build_severity(draws)


def evaluate_log_prior(posterior: Posterior, name: str, values: FloatArray) -> FloatArray | None:
    """One parameter's log prior, up to a constant; others stay at their posterior means."""
    if not posterior._evidence.slots:
        return None
    try:
        priors = complete_priors(posterior._evidence)[0]
    except InputError:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        if name == "sigma" and ("variance",) in priors:
            return priors["variance",].logpdf(values**2) + np.log(values)
        names, prior = next(item for item in priors.items() if name in item[0])
        if len(names) == 1:
            return np.nan_to_num(prior.logpdf(values), nan=-np.inf, neginf=-np.inf)
    columns = (values if other == name else posterior._means[other] for other in names)
    return prior.logpdf(np.column_stack(np.broadcast_arrays(*columns)))


def format_posterior_caption(posterior: Posterior) -> str:
    chains, draws = next(iter(posterior.draws.values())).shape
    families = posterior._evidence.frequency, posterior._evidence.severity
    model = " and ".join(family.family for family in families if family) or "a log density"
    return f"Posterior of {model}: {chains} × {draws:,} draws, {posterior.method}"


def format_summary_rows(posterior: Posterior) -> list[list[str]]:
    return [
        [
            name,
            *map(_html.format_number, (s.mean, s.sd, s.low, s.median, s.high)),
            _html.format_number(s.mcse, 2),
            f"{s.ess_bulk:,.0f}",
            f"{s.ess_tail:,.0f}",
            f"{s.r_hat:.3f}",
        ]
        for name, s in posterior.summary.items()
    ]
