"""The comparison of the samplers."""

from ..._html import format_number
from ...workflow.sampler_trials import SamplerComparison
from .entries import Captioned

LEGEND = (
    "lag 1 is the autocorrelation. error is that of the posterior mean, in Monte Carlo standard "
    "errors: a sound sampler stays within about ±3."
)


def _describe_exact(comparison: SamplerComparison, name: str) -> str:
    exact = comparison.exact.get(name)
    moments = exact and f"exact mean {format_number(exact.mean)}, sd {format_number(exact.sd)}"
    return f"{name}: {moments or 'the exact posterior is not known'}"


def tabulate_scores(comparison: SamplerComparison, name: str) -> Captioned:
    header = ["sampler", "ms", "accept", "lag 1", "ESS", "ESS/s", "R-hat", "mean", "sd", "error"]
    rows = []
    for trial in comparison.trials:
        score = trial.scores[name]
        mixing = [f"{score.acceptance:.3f}", f"{score.autocorrelation:.2f}"]
        sizes = [f"{size:,.0f}" for size in (score.ess, score.ess_per_second)]
        error = (
            f"{score.error / score.mcse:+.1f}" if score.error is not None and score.mcse else None
        )
        figures = [f"{score.r_hat:.3f}", score.mean, format_number(score.sd, 3), error]
        rows.append([trial.sampler, f"{1e3 * trial.seconds:,.0f}", *mixing, *sizes, *figures])
    return _describe_exact(comparison, name), header, rows
