"""Run every sampler on one posterior, and compare each with the exact moments."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import Diagnostic, prefix_warnings
from .._version import __version__
from ..bayes.inference import as_posterior
from ..bayes.mcmc.chains import SamplerConfig, run_chains, spawn_generator
from ..bayes.mcmc.options import MHSA, Method, check_method
from ..bayes.mcmc.quadrature import ExactMoments, compute_exact_moments
from ..bayes.posterior import Posterior
from ..bayes.priors.scalar import FlatPrior
from ..bayes.target.arguments import gather_evidence
from ..bayes.target.default_priors import complete_priors
from ..bayes.target.evidence import Evidence
from ..bayes.target.terms import build_parameter_blocks
from ..distributions import Lognormal
from .result_file import serialize_diagnostics, to_json_types

FORMAT = 1
SAMPLERS: dict[str, Method] = {
    "mh": "mh",
    "mh-sa": "mh-sa",
    "mh-sa-published": MHSA(width="published", heavy_share=0),
    "mh-sa-newton": MHSA(search="newton"),
    "gibbs": "gibbs",
    "auto": "auto",
}


@dataclass(frozen=True)
class Score:
    """One sampler's statistics for one parameter. `error` is `mean` minus the exact mean."""

    mean: float
    sd: float
    acceptance: float
    autocorrelation: float
    ess: float
    ess_tail: float
    ess_per_second: float
    r_hat: float
    mcse: float
    error: float | None


@dataclass(frozen=True, eq=False)
class Trial:
    """One sampler's run. `seconds` is processor time for set-up, warm-up and draws."""

    sampler: str
    seconds: float
    posterior: Posterior
    scores: dict[str, Score]


@dataclass(frozen=True, eq=False)
class SamplerComparison:
    """What `oprisk compare` prints. `inputs` names each file read, with its hash and its rows."""

    setup: str
    effort: SamplerConfig
    seed: int
    exact: dict[str, ExactMoments]
    trials: tuple[Trial, ...]
    warnings: tuple[Diagnostic, ...]
    inputs: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values; what is undefined is None."""
        header = {"format": FORMAT, "version": __version__, "setup": self.setup, "seed": self.seed}
        header |= {key: getattr(self.effort, key) for key in ("chains", "draws", "warmup")}
        body = {
            "inputs": self.inputs,
            "warnings": self.warnings,
            "diagnostics": serialize_diagnostics(self.warnings),
            "exact": self.exact,
            "samplers": [
                {"sampler": trial.sampler, "seconds": trial.seconds, "parameters": trial.scores}
                for trial in self.trials
            ],
        }
        return to_json_types(header | body)


def build_published_evidence() -> Evidence:
    """Synthesize losses with the published mean and SD of logs, which are sufficient statistics."""
    spaced = np.linspace(-1, 1, 35)
    losses = np.exp(16.14274 + 0.91307 * spaced / spaced.std(ddof=1))
    return gather_evidence(Lognormal, losses, prior={"mu": FlatPrior(), "sigma": FlatPrior()})


def compare_samplers(
    evidence: Evidence,
    setup: str,
    inputs: Any,
    samplers: list[str],
    effort: SamplerConfig,
    seed: int,
) -> SamplerComparison:
    priors, diagnostics = complete_priors(evidence)
    blocks = build_parameter_blocks(evidence, priors, {})
    exact = {
        name: moments for block in blocks for name, moments in compute_exact_moments(block).items()
    }
    trials = []
    for sampler in samplers:
        config = SamplerConfig(
            check_method(SAMPLERS[sampler]), effort.draws, effort.warmup, effort.chains, 1
        )
        start_time = time.thread_time()
        chains = run_chains(blocks, config, spawn_generator(seed))
        seconds = max(time.thread_time() - start_time, 1e-6)
        posterior = as_posterior(chains, evidence, config)
        scores = {name: _get_score(posterior, name, seconds, exact) for name in posterior.draws}
        trials.append(Trial(sampler, seconds, posterior, scores))
        diagnostics += prefix_warnings(f"{sampler}: ", posterior.warnings)
    return SamplerComparison(setup, effort, seed, exact, tuple(trials), tuple(diagnostics), inputs)


def _get_score(
    posterior: Posterior, name: str, seconds: float, exact: dict[str, ExactMoments]
) -> Score:
    summary = posterior.summary[name]
    return Score(
        mean=summary.mean,
        sd=summary.sd,
        acceptance=summary.acceptance,
        autocorrelation=float(posterior.autocorrelation(name, 1)[1]),
        ess=summary.ess_bulk,
        ess_tail=summary.ess_tail,
        ess_per_second=summary.ess_bulk / seconds,
        r_hat=summary.r_hat,
        mcse=summary.mcse,
        error=summary.mean - exact[name].mean if name in exact else None,
    )
