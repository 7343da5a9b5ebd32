"""A cell with `estimate = "bayes"`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import bayes
from ..._errors import InputError, Unsupported, add_error_context, emit_warnings
from ...bayes import External, Posterior, Scenario
from ...bayes.breakdown import diagnose_source_conflicts, sample_by_source
from ...bayes.mcmc.chains import spawn_generator
from ...bayes.pooling import METHOD
from ...bayes.posterior import require_evidence
from ...bayes.sampling import sample_and_diagnose
from ...bayes.scenario_check import diagnose_scenario_fit
from ...bayes.target.arguments import attach_priors, extend_evidence, init_evidence
from ...bayes.target.evidence import Evidence
from ...distributions import SAMPLED, Empirical, Severity, Spliced
from ...lossfile.losses import require_single_threshold
from ...modelfile.bayes_keys import DirichletTable
from .cell_data import CellData, build_recording, get_counts_and_exposures, get_sample_options
from .cell_evidence import (
    build_external_priors,
    build_joint_model,
    read_external,
    reject_ignored_keys,
)
from .context import CellEstimate
from .groups import PoolMember
from .prior_table import Priors, add_priors, describe_priors, parse_priors
from .saved_posteriors import check_update, load_previous


class BayesEstimator:
    """Estimates one cell's posterior, and the posterior from each source separately."""

    def __init__(self, data: CellData, member: PoolMember | None) -> None:
        reject_ignored_keys(data.table)
        self.data, self.table, self.notes, self.member = data, data.table, data.notes, member
        self.counts = self.years = None
        frequency = data.table.frequency
        if data.losses is not None and frequency.missing_parameters:
            by_year = frequency.family != "poisson" or data.losses.yearly_thresholds is not None
            self.counts, self.years = get_counts_and_exposures(
                data.losses, frequency, data.firms, by_year=by_year
            )
        elif data.firms != 1:
            raise InputError("firms has no effect where the frequency is given")
        self.notes += [
            f"scenario: {s}, within a factor of {s.error_factor:g}" for s in self.table.scenario
        ]

    def estimate(self) -> CellEstimate:
        table, severity = self.table, self.data.build_specified_severity()
        if table.dirichlet is not None or (table.severity.kind is Empirical and severity is None):
            return self._estimate_nonparametric()
        has_saved_severity = self._previous is not None and self._previous.severity is not None
        if severity is not None and not (table.external or table.scenario or has_saved_severity):
            if not table.frequency.missing_parameters:
                raise InputError('every parameter is given, so leave out estimate = "bayes"')
            if self.data.losses is None or self._adjust_exposure(severity):
                return self._build_estimate(self._estimate_frequency(), severity)
        if table.severity.kind not in (*SAMPLED.values(), Spliced):
            raise InputError(
                f"severity: the samplers cover {', '.join(SAMPLED)} and spliced; a "
                f"{table.severity.family} must be given outright, with no external losses or "
                "scenarios",
                kind="unsupported",
            )
        return self._estimate_jointly()

    def _adjust_exposure(self, severity: Severity) -> bool:
        """Scale `years` for varying thresholds. Return False if that needs a joint posterior."""
        assert self.data.losses is not None
        if (recording := build_recording(self.data.losses, severity)) is None:
            return True
        if self.table.frequency.family == "poisson" and self.counts and self.years:
            shares = recording.get_shares(np.array(self.counts), self.years)
            self.years = (self.years * shares).tolist()
            return True
        if self.table.severity.kind not in SAMPLED.values():
            family = self.table.severity.family
            reason = (
                f"beside a {family}, a posterior of size cannot allow for thresholds that differ"
            )
            raise Unsupported(reason, 'use a poisson, or estimate = "mle"')
        return False

    def _build_estimate(self, frequency: Any, severity: Any, **fields: Any) -> CellEstimate:
        fields = {"scenarios": tuple(self.table.scenario)} | fields
        return CellEstimate(frequency=frequency, severity=severity, **fields)

    @cached_property
    def _previous(self) -> Evidence | None:
        if self.table.previous is None:
            return None
        with add_error_context("previous"):
            evidence = load_previous(self.table.previous.file, self.table.name, self.data.context)
        counts = {
            "internal losses": evidence.losses.size or evidence.count,
            "years": evidence.years,
            "external sources": len(evidence.external),
            "scenarios": len(evidence.scenarios),
        }
        summary = "".join(f"; {name} {count:,.6g}" for name, count in counts.items() if count)
        self.notes.append(f"builds on {self.table.previous.file}{summary}")
        return evidence

    def _build_priors(self, model: Evidence) -> Priors:
        with add_error_context("prior"):
            priors = parse_priors(self.table.prior, model, self.table.frequency.parameters)
        self.notes += describe_priors(priors)
        return priors

    def _estimate_frequency(self) -> Any:
        """Return the specified frequency, or its posterior from the counts and priors only."""
        table = self.table
        if not table.frequency.missing_parameters:
            table.reject_keys("as no parameter is left to sample", "prior", "bounds", "sampler")
            return table.frequency.distribution
        table.reject_keys("where only the frequency is sampled", "cascade")
        model = init_evidence(None, table.frequency.kind, fixed=table.frequency.parameters)
        priors = {} if self._previous else self._build_priors(model)
        return self._sample_posterior(model, priors, self.counts, years=self.years)

    def _sample_posterior(
        self, model: Evidence, priors: Priors, data: Any, **sources: Any
    ) -> Posterior:
        table = self.table
        if self._previous is None:
            cascade = table.kde if table.cascade == "kde" else None
            evidence = extend_evidence(model, data, **sources)
            evidence = attach_priors(evidence, priors, table.bounds, cascade)
        else:
            with add_error_context("previous"):
                check_update(self._previous, model, data if model.severity else None, sources)
            evidence = extend_evidence(self._previous, data, **sources)
        config = table.sampler.to_config(self.data.context.n_jobs)
        if self.member is not None:
            return self.member.pool.build_posterior(
                self.member.labels, evidence, config, self.data.rng
            )
        return sample_and_diagnose(
            evidence, config, spawn_generator(self.data.rng), table.sampler.start
        )

    def _estimate_nonparametric(self) -> CellEstimate:
        """Use the empirical distribution, or a Dirichlet process, as the severity."""
        table, process = self.table, self.table.dirichlet
        if table.severity.kind is not Empirical or table.severity.parameters:
            raise InputError('dirichlet goes with severity = { family = "empirical" }')
        if self.data.losses is not None:
            require_single_threshold(self.data.losses, "a Bayesian cell with an empirical severity")
        table.reject_keys(
            "on an empirical severity", "external", "previous", "scenario_prior", "cascade"
        )
        frequency = self._estimate_frequency()
        if process is None:
            table.reject_keys("on an empirical severity without dirichlet", "scenario")
            if not isinstance(frequency, Posterior):
                raise InputError('nothing is uncertain: add dirichlet, or drop estimate = "bayes"')
            return self._build_estimate(frequency, Empirical(self.data.amounts))
        with add_error_context("dirichlet"):
            base = self._build_base_severity(process, frequency)
        base_weight = process.concentration / (process.concentration + len(self.data.amounts))
        self.notes.append(
            f"the base has a weight of {base_weight:.1%}, and alone gives the far tail"
        )
        severity = bayes.DirichletProcess(base, process.concentration, self.data.amounts)
        hint = "Raise the concentration to give the scenarios more weight, or use a family"
        emit_warnings(diagnose_scenario_fit(table.scenario, frequency, severity, hint))
        return self._build_estimate(frequency, severity)

    def _build_base_severity(self, process: DirichletTable, frequency: Any) -> Severity:
        if process.base is not None:
            self.table.reject_keys("beside a base: give one or the other", "scenario")
            if (base := process.base.build_truncated(self.data.threshold)) is None:
                raise InputError(f"base needs {' and '.join(process.base.missing_parameters)}")
            return base
        if not self.table.scenario or not self.data.threshold:
            raise InputError(
                "give a base; or scenarios, and a threshold above 0 to start them from"
            )
        if any(scenario.error_factor != Scenario.error_factor for scenario in self.table.scenario):
            raise InputError(
                "error_factor has no effect here: concentration sets the scenarios' weight"
            )
        self.notes[:] = [f"scenario: {scenario}" for scenario in self.table.scenario]
        counts: Any = frequency.frequency if isinstance(frequency, Posterior) else frequency
        return bayes.scenario_severity(
            self.table.scenario, rate=counts.mean(), threshold=self.data.threshold
        )

    def _estimate_jointly(self) -> CellEstimate:
        table, data, threshold = self.table, self.data, self.data.threshold
        is_column = table.losses is not None and isinstance(table.losses.threshold, dict)
        # A threshold column's minimum may change between years; the cell's threshold must not.
        if self._previous is not None and (
            is_column or (threshold is None and data.losses is None)
        ):
            threshold = self._previous.threshold
        with add_error_context("severity"):
            model = build_joint_model(data, threshold)
        if model.threshold and (data.losses is None or (is_column and self._previous is not None)):
            self.notes.append(f"the cell holds the losses from {model.threshold:,.12g} up")
        has_free_severity = not set(model.free).isdisjoint([*model.severity_names, "tail_weight"])
        priors = self._build_priors(model)
        likelihood_sources: list[External] = []
        prior_sources: list[External] = []
        for number, entry in enumerate(table.external, 1):
            with add_error_context(
                "external" if len(table.external) == 1 else f"external {number}"
            ):
                if not has_free_severity and entry.exposure is None:
                    raise InputError("the severity is given, so it has no effect without exposure")
                source = read_external(entry, model, data)
                if entry.by is None and not entry.bootstrap:
                    likelihood_sources.append(source)
                    continue
                add_priors(priors, build_external_priors(entry, source, model, data), entry.file)
                prior_sources.append(source)
        if table.scenario_prior:
            with add_error_context("scenario_prior"):
                add_priors(priors, self._build_scenario_prior(model, priors), "the scenarios")
        observation: dict[str, Any] = {}
        if data.losses is not None:
            yearly = data.losses.yearly_thresholds if self.counts else None
            observation = get_sample_options(data.losses) | {"yearly_thresholds": yearly}
        posterior = self._sample_posterior(
            model,
            priors,
            None if data.losses is None else data.amounts,
            counts=self.counts,
            years=self.years,
            external=likelihood_sources,
            scenarios=() if table.scenario_prior else table.scenario,
            **observation,
        )
        frequency = (
            posterior if table.frequency.missing_parameters else table.frequency.distribution
        )

        # Sources that became priors take part in the per-source estimates and conflict checks too.
        evidence = require_evidence(posterior)
        combined = replace(
            evidence,
            external=(*evidence.external, *prior_sources),
            scenarios=tuple(table.scenario) if table.scenario_prior else evidence.scenarios,
        )
        # Banks are expected to differ from their pool; the sampler checks for prior-data conflict.
        if (prior_sources or table.scenario_prior) and not any(
            entry.by for entry in table.external
        ):
            emit_warnings(diagnose_source_conflicts(posterior, combined, data.rng))
        elif table.scenario_prior:
            emit_warnings(diagnose_scenario_fit(combined.scenarios, posterior, posterior))
        sources = {"external": combined.external, "scenarios": combined.scenarios}
        is_separate = data.context.estimate_by_source and posterior.method != METHOD
        by_source = self._estimate_by_source(posterior, combined, frequency) if is_separate else {}
        return self._build_estimate(frequency, posterior, by_source=by_source, **sources)

    def _build_scenario_prior(self, model: Evidence, priors: Priors) -> Priors:
        table = self.table
        assert model.severity is not None
        if model.splice_at:
            raise InputError("it does not cover a splice: leave the scenarios in the likelihood")
        rate: Any = priors.get(model.frequency_names[:1], model.fixed.get(model.frequency_names[0]))
        if self.counts and self.years and model.frequency_names[0] in model.free:
            if self.data.losses is not None and self.data.losses.thresholds is not None:
                hint = "leave the scenarios in the likelihood"
                raise Unsupported("its rate cannot allow for thresholds that differ", hint)
            count, years = sum(self.counts), sum(self.years)
            gamma = (rate.shape, rate.rate) if isinstance(rate, bayes.GammaPrior) else (0.5, 0)
            rate = bayes.GammaPrior(gamma[0] + count, rate=gamma[1] + years)
        if rate is None:
            raise InputError("it needs the rate: give it, or its prior, or the cell's own losses")
        prior = bayes.scenario_prior(
            model.severity,
            table.scenario,
            rate=rate,
            threshold=model.threshold,
            fixed={name: model.fixed[name] for name in model.fixed.keys() & model.severity_names},
            samples=table.kde.points,
            bandwidth=table.kde.bandwidth,
            kernel=table.kde.kernel,
            rng=self.data.rng,
        )
        self.notes.append(f"prior from {len(prior.points):,} fits to simulated scenarios")
        return {prior.names: prior}

    def _estimate_by_source(
        self, posterior: Posterior, evidence: Evidence, frequency: Any
    ) -> dict[str, tuple[Any, Any]]:
        internal = evidence.losses.size or evidence.years
        if (
            sum(
                map(
                    bool, (internal, evidence.external_sources, evidence.scenarios, evidence.priors)
                )
            )
            < 2
        ):
            return {}
        result = sample_by_source(posterior, evidence, self.data.rng, self.data.context.n_jobs)
        self.notes += [
            diagnostic for diagnostic in result.warnings if diagnostic.kind == "source-alone"
        ]
        pairs = {}
        for name, separate in result.posteriors.items():
            if separate is posterior:
                continue
            count = len(separate.draws.keys() - {"tail_weight"})
            if name == "scenarios" and len({s.loss for s in evidence.scenarios}) < count:
                self.notes.append(f"the scenarios are too few to settle {count} parameters alone")
                continue
            pairs[name] = (frequency if separate.frequency is None else separate), separate
            if separate.frequency is None and isinstance(frequency, Posterior):
                self.notes.append(f"{name} alone takes its frequency from all sources")
        return pairs
