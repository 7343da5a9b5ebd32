"""The figures of shared policies and insurance programmes. The fields are result JSON keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..capital import Estimate, PolicyResult, Programmes
from ..capital.model.insurance import get_specified_terms

_NON_TERM_KEYS = ("name", "cells", "where", "premium")


@dataclass(frozen=True)
class PolicyAtLevel:
    level: float
    var: Estimate
    es: Estimate
    relief: Estimate
    relief_before_cap: Estimate


@dataclass(frozen=True)
class PolicyFigures:
    name: str
    cells: tuple[str, ...]
    terms: dict[str, Any]
    premium: float | None
    expected_recovery: Estimate
    expected_reinstatement_premium: Estimate
    attach_probability: Estimate
    exhaust_probability: Estimate
    levels: list[PolicyAtLevel]


def build_policy_figures(result: PolicyResult, levels: Sequence[float]) -> PolicyFigures:
    recovery = result.recovery
    return PolicyFigures(
        result.policy.name,
        result.cells,
        {
            term: value
            for term, value in get_specified_terms(result.policy).items()
            if term not in _NON_TERM_KEYS
        },
        result.policy.premium,
        result.expected_recovery,
        result.expected_reinstatement_premium,
        result.attach_probability,
        result.exhaust_probability,
        [
            PolicyAtLevel(
                level,
                recovery.value_at_risk(level),
                recovery.expected_shortfall(level),
                result.relief(level),
                result.relief(level, capped=False),
            )
            for level in levels
        ],
    )


@dataclass(frozen=True)
class ProgrammeFigures:
    name: str
    level: float
    premium: float | None
    expected_recovery: Estimate
    relief_before_cap: Estimate
    relief: Estimate
    efficient: bool


def build_programme_figures(programmes: Programmes | None) -> list[ProgrammeFigures] | None:
    if programmes is None:
        return None
    return [
        ProgrammeFigures(
            name,
            programmes.level,
            programme.premium,
            programme.expected_recovery,
            programme.relief_before_cap,
            programme.relief,
            programme.efficient,
        )
        for name, programme in programmes.items()
    ]
