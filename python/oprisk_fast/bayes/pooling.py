"""Partial pooling: the severities of several cells under one hierarchical model."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import FloatArray
from .._errors import (
    Diagnostic,
    InputError,
    Unsupported,
    add_error_context,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
    warn,
)
from ..distributions import SAMPLED
from ..distributions.sample import Sample
from ..fitting import Fit
from ..fitting.fitted import get_sample
from ..fitting.maximum_likelihood import sum_loglik
from .inference import as_posterior, infer
from .mcmc.chain_plan import ParameterBlock
from .mcmc.chains import CHAINS, WARMUP, Chains, SamplerConfig, spawn_generator
from .mcmc.hierarchy import Hierarchy
from .posterior import Posterior
from .priors.scalar import LognormalPrior, NormalPrior, Prior
from .sampling import sample_and_diagnose
from .target.arguments import extend_evidence, gather_evidence
from .target.evidence import Evidence
from .target.terms import build_parameter_blocks

DRAWS = 4000
METHOD = "hierarchical"
_MIN_LOSS_COUNT = 10
# Upper limits on the prior scale of a spread: for the logarithm of a scale, and for a shape.
_MAX_SCALE_SPREAD, _MAX_SHAPE_SPREAD = 1.5, 0.5
# Draws are reweighted for changed losses only while their effective sample fraction is this high.
_MIN_ESS_FRACTION = 0.25
_FIELDS = ("losses", "threshold", "thresholds", "limits")


def pool(
    family: Any,
    losses: Mapping[Any, ArrayLike],
    *,
    threshold: Any = None,
    censored_at: Any = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = DRAWS,
    warmup: int = WARMUP,
    chains: int = CHAINS,
    rng: Any = None,
    n_jobs: int | None = None,
) -> dict[Any, Posterior]:
    """Each cell's posterior of its severity, partially pooled with the other cells'.

    A cell's parameters are a common mean, plus an effect for each of its labels, plus one of its
    own. The effects are normal, and their spreads are estimated too. So a cell with many losses
    keeps nearly its own estimate, and one with few resembles the cells that share its labels.

    Parameters
    ----------
    family
        A severity that `sample_posterior` covers.
    losses
        Each cell's losses, in one unit; they may be empty. A key is a name, or a tuple of labels
        such as (business line, event type).
    threshold, censored_at
        As in `sample_posterior`: one amount for all cells, or a dict with the keys of `losses`.
    fixed
        Parameters that are known, and the same in all cells.
    draws, warmup, chains, rng, n_jobs
        As in `sample_posterior`.

    Returns
    -------
    dict
        A `Posterior` for each key. Their draws are joint: those of one number belong together.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> severity = op.Lognormal(2, 1)
    >>> losses = {"fraud": severity.sample(200, rng=1), "damage": severity.sample(4, rng=2)}
    >>> pooled = op.bayes.pool("lognormal", losses, rng=1)
    >>> cell = op.Cell("damage", op.Poisson(0.4), pooled["damage"])
    """
    config = SamplerConfig.from_arguments("auto", draws, warmup, chains, n_jobs)
    if not isinstance(losses, Mapping):
        raise InputError(f"losses must be a dict with each cell's losses, not {losses!r:.80}")
    require_pooled(getattr(family, "family", family))
    cells, recording = {}, {"threshold": threshold, "censored_at": censored_at}
    for name, value in recording.items():
        if isinstance(value, Mapping) and value.keys() != losses.keys():
            raise InputError(f"{name} must have the keys of losses, or be one amount")
    for key, amounts in losses.items():
        with add_error_context(f"losses[{key!r}]"):
            options = {k: v[key] if isinstance(v, Mapping) else v for k, v in recording.items()}
            cells[key] = gather_evidence(family, amounts, fixed=fixed, **options)
    if left_out := sum(cell.left_out for cell in cells.values()):
        warn("left-out", f"{left_out:,} losses below their thresholds are left out")
    stream = spawn_generator(rng)
    model = Pool(cells, config, stream)
    posteriors = {k: model.build_posterior(k, cell, config, stream) for k, cell in cells.items()}
    for key, posterior in posteriors.items():
        emit_warnings(prefix_warnings(f"{key!r}: ", posterior.warnings))
    return posteriors


def require_pooled(family: Any) -> None:
    if not isinstance(family, str) or family not in SAMPLED:
        reason = f"pooling does not cover the severity {family!r}"
        raise Unsupported(reason, f"choose from {', '.join(SAMPLED)}")


def _build_likelihood(evidence: Evidence) -> ParameterBlock | None:
    """The severity's likelihood from the cell's internal losses, or None without any."""
    subset = replace(evidence.drop_frequency(), priors={})
    return build_parameter_blocks(subset, {}, {})[0] if subset.samples else None


def _combine_cells(cells: list[Evidence]) -> Evidence:
    """The losses of all `cells` as one cell's."""
    lowest = min(cells, key=lambda cell: cell.threshold)
    samples = [cell.internal.recorded for cell in cells]
    limits = [np.full(s.losses.size, np.inf) if s.limits is None else s.limits for s in samples]
    return extend_evidence(
        replace(lowest, losses=np.empty(0), thresholds=None, limits=None),
        np.concatenate([sample.losses for sample in samples]),
        threshold=np.concatenate([sample.entries for sample in samples]),
        censored_at=np.concatenate(limits),
    )


class Pool:
    """The joint posterior of `cells`, each of which holds only a severity and its own losses."""

    def __init__(
        self, cells: Mapping[Hashable, Evidence], config: SamplerConfig, rng: np.random.Generator
    ) -> None:
        self._cells, self._config = dict(cells), config
        self._indices = {key: index for index, key in enumerate(cells)}
        labels = [key if isinstance(key, tuple) else (key,) for key in cells]
        if len(set(map(len, labels))) > 1:
            raise InputError("every cell needs as many labels as the others")
        counts = np.array([cell.effective_count for cell in cells.values()], dtype=float)
        if np.count_nonzero(counts) < 2 or counts.sum() < _MIN_LOSS_COUNT:
            raise InputError(
                f"pooling needs two cells with losses, and {_MIN_LOSS_COUNT} losses in all; there "
                f"are {counts.sum():.0f} in {np.count_nonzero(counts)}",
                kind="too-few-data",
            )
        self._combined = _combine_cells([*cells.values()])
        self._names = self._combined.free
        pilot = SamplerConfig("auto", 2000, 300, 2, config.n_jobs, single_mode=True)
        draws = infer(self._combined, pilot, rng)._flatten_draws()
        self._blocks = [_build_likelihood(cell) for cell in cells.values()]
        self._density = next(filter(None, self._blocks)).density()
        centre = self._density.to_free(np.column_stack([draws[name] for name in self._names]))
        self._model = Hierarchy.from_draws(centre, self._get_max_spreads(), labels, counts)
        factories = [block.density if block else None for block in self._blocks]
        self._z, self._spreads, self._accepted = self._model.sample(factories, config, rng)
        for key in (key for key, index in self._indices.items() if not self._accepted[index]):
            raise InputError(
                f"the losses of {key!r} are impossible under every severity like the others': "
                "give it a severity of its own, or choose another family"
            )

    def _get_max_spreads(self) -> FloatArray:
        family = self._combined.severity
        assert family
        widths = {family._scale: _MAX_SCALE_SPREAD, family._shift: np.inf}
        return np.array([widths.get(name, _MAX_SHAPE_SPREAD) for name in self._names])

    @cached_property
    def _cavity(self) -> tuple[FloatArray, FloatArray]:
        return self._model.compute_cavity(self._z, self._spreads)

    def _build_priors(self, key: Hashable) -> dict[str, Prior]:
        """The cell's priors, conditional on the other cells' losses."""
        means, sds = (x[self._indices[key]].tolist() for x in self._cavity)
        positive = {name for name in self._names if self._combined.get_support(name).positive}
        rows = zip(self._names, means, sds, strict=True)
        return {n: (LognormalPrior if n in positive else NormalPrior)(m, sd) for n, m, sd in rows}

    def _extract_draws(self, key: Hashable, evidence: Evidence) -> dict[str, FloatArray] | None:
        """The cell's draws, resampled if its losses changed; None if the ESS would be too low."""
        index, previous, current = self._indices[key], self._cells[key].internal, evidence.internal
        free = self._model.origin + self._z[:, :, index] @ self._model.basis.T
        if not all(np.array_equal(getattr(previous, f), getattr(current, f)) for f in _FIELDS):
            rows = free.reshape(-1, len(self._names))
            old, new = self._blocks[index], _build_likelihood(evidence)
            if old is None or new is None:
                return None
            logs = new.density().free_log_density(rows) - old.density().free_log_density(rows)
            with np.errstate(invalid="ignore"):
                weights = np.exp(logs - logs.max())
            if not weights.sum() ** 2 >= _MIN_ESS_FRACTION * len(rows) * (weights @ weights):
                return None
            positions = (np.arange(len(rows)) + 0.5) / len(rows) * weights.sum()
            free = rows[np.searchsorted(np.cumsum(weights), positions)].reshape(free.shape)
        values = np.moveaxis(self._density.from_free(free), -1, 0).copy()
        return dict(zip(self._names, values, strict=True))

    def build_posterior(
        self, key: Hashable, evidence: Evidence, config: SamplerConfig, rng: np.random.Generator
    ) -> Posterior:
        """The posterior of one cell, whose `evidence` may add a frequency and other sources.

        A cell with other sources on its severity is sampled separately, with `config`, under a
        prior derived from the other cells.
        """
        specified = evidence.prior_names
        priors: dict[tuple[str, ...], Prior] = {
            (name,): prior
            for name, prior in self._build_priors(key).items()
            if name not in specified
        }
        constrained = not specified.union(evidence.bounds).isdisjoint(self._names)
        separate = constrained or evidence.external_sources or evidence.scenarios
        original, evidence = evidence, replace(evidence, priors={**priors, **evidence.priors})
        if separate or (draws := self._extract_draws(key, evidence)) is None:
            return sample_and_diagnose(evidence, config, rng)
        accepted = dict.fromkeys(draws, float(self._accepted[self._indices[key]]))
        chains = Chains(draws, accepted, frozenset(), ())
        if len(evidence.free) > len(draws):
            known = {**original.fixed, **{name: float(np.median(x)) for name, x in draws.items()}}
            frequency = infer(replace(original, fixed=known), self._config, rng)
            exact = frozenset(frequency.draws)  # or diagnosed already
            accepted |= frequency._acceptance
            chains = Chains(draws | dict(frequency.draws), accepted, exact, frequency.warnings)
        return replace(as_posterior(chains, evidence, self._config), method=METHOD)

    def fit(self, key: Hashable, evidence: Evidence, rng: np.random.Generator) -> Fit:
        """One cell's estimate, which is the centre of its posterior and keeps the draws."""
        with capture_warnings():
            posterior = self.build_posterior(key, evidence, self._config, rng)
        draws, family = posterior._flatten_draws(), evidence.severity
        assert family
        free = self._density.to_free(np.column_stack([*draws.values()])).mean(axis=0)
        point = dict(zip(draws, self._density.from_free(free).tolist(), strict=True))
        parameters = {name: (evidence.known | point)[name] for name in evidence.severity_names}
        recorded, sample = evidence.build_severity(point), evidence.internal.recorded
        assert recorded
        diagnostics = tuple(map(_adapt_diagnostic, posterior.warnings))
        emit_warnings(diagnostics)
        result = Fit(
            family=family.family,
            distribution=recorded,
            parameters=parameters,
            se={name: float(draws[name].std()) if name in draws else 0.0 for name in parameters},
            loglik=sum_loglik(recorded, sample),
            data=sample.losses,
            method=METHOD,
            threshold=evidence.threshold or None,
            censored=int(sample.censored.sum()),
            ground_up=None
            if family._threshold_parameter and sample.low
            else evidence.build_family(point),
            warnings=diagnostics,
            _free=len(draws),
            _sample=sample,
        )
        refit = partial(_replace_data, result)
        return replace(result, _draws=posterior._get_severities(), _refit=refit)


def _adapt_diagnostic(diagnostic: Diagnostic) -> Diagnostic:
    if diagnostic.kind != "convergence":
        return diagnostic
    text = (
        "the chains of its pool have not converged, so its estimate and interval are unreliable: "
        'choose a family that suits the losses, or set estimate = "bayes" and take more draws'
    )
    return Diagnostic(diagnostic.kind, text)


def _replace_data(fit: Fit, data: FloatArray | Sample, _: Any) -> Fit:
    """A goodness-of-fit test cannot rerun the pool for each resample, so the estimate is fixed."""
    sample = data if isinstance(data, Sample) else replace(get_sample(fit), losses=data)
    return replace(fit, data=sample.losses, _sample=sample)
