"""What the C API needs from the layers above the kernels. `_embedding` is handed this module."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._errors import InputError, capture_warnings, emit_warnings
from .._kernels.count_sampler import CountSampler
from .._kernels.loss_sampler import LossSampler
from .._kernels.policy import TERMS
from ..distributions import (
    FREQUENCIES,
    SEVERITIES,
    Binomial,
    Frequency,
    NegativeBinomial,
    Poisson,
    Severity,
    as_severity,
)
from ..distributions.family import Support
from ..distributions.severity import apply_cap
from .model.cell import Cell
from .model.insurance import Insurance
from .results.estimate import Estimate
from .simulation import simulate

# A parameter's name, its constraint as text, its minimum and maximum, and whether it is an integer.
type Rule = tuple[str, str, float, float, bool]


def signatures() -> Iterator[tuple[str, str, list[Rule]]]:
    """Yield the kind, name and parameter rules of everything that C can build from numbers."""
    counts = [Poisson, NegativeBinomial, Binomial]
    losses = [family for family in SEVERITIES.values() if family._code == family.family]
    families: Any
    for kind, families in (("frequency", counts), ("severity", losses)):
        for family in families:
            yield kind, family.family, [_build_rule(*item) for item in family._supports.items()]
    terms: dict[str, Any] = TERMS
    rules = [_build_rule(name, Support(**rule)) for name, rule in terms.items()]
    yield "policy", "insurance", rules


def _build_rule(name: str, support: Support) -> Rule:
    edges = {"above": support.above, "at least": support.at_least, "at most": support.at_most}
    words = [f"{word} {edge:.12g}" for word, edge in edges.items() if edge is not None]
    words += ["finite"] * (support.at_most is None and not support.infinite)
    words += ["whole"] * support.is_integer
    largest = math.inf if support.infinite else sys.float_info.max
    minimum = -largest if support.at_least is None else support.at_least
    minimum = minimum if support.above is None else math.nextafter(support.above, math.inf)
    maximum = largest if support.at_most is None else support.at_most
    return name, " and ".join(words), minimum, maximum, support.is_integer


def compiled_frequency(frequency: Any) -> tuple[Frequency, CountSampler]:
    if not isinstance(frequency, Frequency):
        raise InputError(f"a frequency must be such as Poisson(10), not {frequency!r:.80}")
    return frequency, CountSampler(frequency._build_spec())


def compiled_severity(source: Any) -> tuple[Severity, LossSampler]:
    severity = as_severity(source)
    return severity, LossSampler(severity._build_spec())


def named_frequency(family: str, parameters: list[Any]) -> Frequency:
    return FREQUENCIES[family](*parameters)


def named_severity(family: str, parameters: list[Any], max_loss: float) -> Severity:
    constructor: Any = SEVERITIES[family]
    return apply_cap(constructor(*parameters), max_loss)


class EmbeddedRun:
    """What an `oprisk_result` holds. C points into `warnings`, so that list only grows."""

    def __init__(
        self, frequency: Frequency, severity: Severity, policies: list[Any], **options: Any
    ) -> None:
        self.warnings: list[bytes] = []
        insurance = [Insurance(**terms) for terms in policies]
        cell = Cell("embedded", frequency, severity, insurance=insurance)
        with self._record_warnings():
            self._result = simulate(cell, **options)
            # Python leaves some of these in the result, where a C program might never look.
            emit_warnings(self._result.warnings)

    def measure(self, name: str, basis: str, level: float) -> Estimate:
        with self._record_warnings():
            return getattr(getattr(self._result, basis), name)(level)

    @contextmanager
    def _record_warnings(self) -> Iterator[None]:
        with capture_warnings() as diagnostics:
            yield
        lines = dict.fromkeys(f"{warning.kind}: {warning}".encode() for warning in diagnostics)
        self.warnings += [line for line in lines if line not in self.warnings]
        emit_warnings(dict.fromkeys(diagnostics))
