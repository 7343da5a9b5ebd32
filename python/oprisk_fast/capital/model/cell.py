"""A risk cell: a frequency, a severity and insurance."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..._checks import validate_float
from ..._errors import Diagnostic, InputError, add_error_context, prefix_warnings
from ..._kernels import policy as kernel_policy
from ..._kernels.compiled_cell import CompiledCell
from ..._kernels.count_sampler import CountSampler
from ..._kernels.loss_sampler import LossSampler
from ...distributions import Frequency, Severity, as_frequency, as_severity
from ...distributions.frequency import thin_frequency
from ...distributions.severity import apply_cap
from ...distributions.uncertain import Moments, Uncertain
from ...fitting import Fit
from .insurance import Insurance, Policy, check_layers, require_terms
from .labels import Labels, check_count, to_tuple, validate_text
from .shared_layer import SHARE_TOLERANCE, SharedLayer


class TailIndex(float):
    """The order from which moments are reported as infinite.

    `cause` and `hint` are set if a posterior mixture determines it. `theoretical` holds lower
    orders from which moments are infinite only in theory, each with its diagnostic.
    """

    cause = hint = ""
    theoretical: tuple[tuple[float, Diagnostic], ...] = ()

    @classmethod
    def from_mixture(cls, moments: Moments, cell: str, *, is_count: bool) -> Self:
        # Keep it finite: a measure's order is recovered from its ratio to this index.
        index = cls(moments.practice if moments.theory == math.inf else min(moments.practice, 1e9))
        if moments.theory < math.inf:
            index.cause = f"the posterior has too much mass at extreme values of {moments.cause}"
            index.hint = f"bounds on {moments.cause}" + ("" if is_count else ", or a max_loss,")
            order = moments.theory
            missing = "mean or ES" if order <= 1 else f"moment of order {order:.3g}"
            text = (
                f"cell {cell!r}: in theory the predictive loss has no {missing}, and no higher "
                f"moment, as the posterior does not rule out extreme values of {moments.cause}. "
                "They are too unlikely to show in the draws, and the figures given leave them "
                f"out; {index.hint} would make the moments exist"
            )
            index.theoretical = ((moments.theory, Diagnostic("infinite-moment", text, cell)),)
        return index

    def list_diagnostics(self, index: float) -> list[Diagnostic]:
        """Return the diagnostics for the mean of a quantity whose tail index is `index`."""
        limit = self * (1 + 1e-12)
        return [diagnostic for order, diagnostic in self.theoretical if order * index <= limit]


def combine_tail_indices(indices: Iterable[float]) -> TailIndex:
    """Return the tail index of a sum: the minimum, with the diagnostics of every term."""
    terms = list(indices)
    combined = TailIndex(minimum := min(terms))
    vars(combined).update(getattr(minimum, "__dict__", {}))
    combined.theoretical = tuple(x for term in terms for x in getattr(term, "theoretical", ()))
    return combined


def describe_infinite_moment(index: float) -> str:
    """Return the cause and a hint. Cells and measures share the text, so a run warns once."""
    cause, hint = f"the tail index is {index:.3g}", "a max_loss on the severity"
    if isinstance(index, TailIndex) and index.cause:
        cause, hint = index.cause, index.hint
    return f"{cause}; {hint} would make the moments exist"


MAX_CELLS = 1000
MAX_RATE = 1e9
# Severity mass below zero is reported from this probability up.
MIN_REPORTED_MASS = 5e-7


@dataclass(frozen=True, init=False)
class Cell:
    """One class of losses, whose annual total is X₁ + … + X_N.

    Parameters
    ----------
    name
        Names the cell in results.
    frequency
        The distribution of the yearly count N, a discrete `scipy.stats` distribution, a `Fit`,
        or a posterior.
    severity
        The distribution of one loss X, a frozen `scipy.stats` distribution, a `Fit`, or a
        posterior. A posterior's parameters are drawn once per simulated year. Pass one posterior as
        both frequency and severity to draw them jointly. A fit stands for its distribution, and
        lets `parameter_uncertainty` give a confidence interval.
    insurance
        Policies, whose layers must not overlap.
    max_loss
        Caps each loss. It does what a severity's own `max_loss` does, for any severity.
    labels
        Such as `{"unit": "Retail"}`, to allocate capital or to choose cells by. Values are kept as
        text, and are matched, like their names, in any case and spacing.

    Examples
    --------
    A hundred losses a year, with a median of 1, each capped at 5,000:

    >>> import oprisk_fast as op
    >>> cell = op.Cell("fraud", op.Poisson(100), op.Lognormal(0, 2), max_loss=5000)
    >>> round(op.simulate(cell, method="fft").gross.mean().value)
    735
    """

    name: str
    frequency: Frequency | Uncertain
    severity: Severity | Uncertain
    insurance: tuple[Insurance, ...]
    max_loss: float | None
    labels: Mapping[str, str]
    _fits: ClassVar[tuple[Fit | None, Fit | None]] = (None, None)  # overridden per instance
    _error_factor: ClassVar[float] = 1.0  # of a workshop's scenario
    _layers: ClassVar[tuple[SharedLayer, ...]] = ()  # set only during a run, by `attach_layers`

    def __init__(
        self,
        name: str,
        frequency: Frequency | Uncertain | Fit | Any,
        severity: Severity | Uncertain | Any,
        *,
        insurance: Insurance | Iterable[Insurance] | None = (),
        max_loss: float | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        validate_text("a cell's name", name)
        with add_error_context(f"cell {name!r}", name):
            arguments: list[Any] = [frequency, severity]
            fits = tuple(argument if isinstance(argument, Fit) else None for argument in arguments)
            frequency, severity = (p.distribution if isinstance(p, Fit) else p for p in arguments)
            vars(self).update(
                _fits=fits,
                name=name,
                frequency=frequency
                if isinstance(frequency, Uncertain)
                else as_frequency(frequency),
                severity=severity if isinstance(severity, Uncertain) else as_severity(severity),
                insurance=_validate_insurance(insurance),
                max_loss=None
                if max_loss is None
                else validate_float("max_loss", max_loss, above=0),
                labels=Labels(labels),
            )
            self._severities  # noqa: B018, as it validates the severity
            validate_float("the mean count a year", self._rate, at_most=MAX_RATE)

    @property
    def predictive(self) -> bool:
        """Whether the parameters come from a posterior."""
        return bool(list_posteriors(self))

    def plug_in(self) -> Cell:
        """This cell with each posterior replaced by the distribution at its posterior means."""
        means: dict[str, Any] = {
            name: getattr(distribution, name)
            for name, distribution in (("frequency", self.frequency), ("severity", self.severity))
            if isinstance(distribution, Uncertain)
        }
        return replace(self, **means) if means else self

    @cached_property
    def _frequencies(self) -> Frequency:
        """The frequency. For a posterior, each parameter is an array of draws."""
        source = self.frequency
        frequency = source._get_frequencies() if isinstance(source, Uncertain) else source
        if frequency is None:
            raise InputError("the posterior given as its frequency describes only a severity")
        return frequency

    @cached_property
    def _severities(self) -> Severity:
        """As `_frequencies`, with `max_loss` applied."""
        source = self.severity
        severity = source._get_severities() if isinstance(source, Uncertain) else source
        if severity is None:
            raise InputError("the posterior given as its severity describes only a frequency")
        return apply_cap(severity, self.max_loss)

    @cached_property
    def _rate(self) -> float:
        return float(np.mean(self._frequencies.mean()))

    @property
    def _all_insurance(self) -> tuple[Insurance, ...]:
        """The cell's insurance, followed by the policies of its shared layers."""
        return (*self.insurance, *(policy for layer in self._layers for policy in layer.policies))

    def _get_tail_indices(self) -> tuple[float, float, float]:
        """Return the tail indices of the annual gross loss, net loss and recovery."""
        if self._rate == 0:
            return math.inf, math.inf, math.inf
        count_moments = (
            self.frequency._moments[0] if isinstance(self.frequency, Uncertain) else Moments()
        )
        size_moments = Moments()
        if isinstance(self.severity, Uncertain) and self.max_loss is None:
            size_moments = self.severity._moments[1]
        count = TailIndex.from_mixture(count_moments, self.name, is_count=True)
        size = TailIndex.from_mixture(size_moments, self.name, is_count=False)
        gross = combine_tail_indices([float(np.min(self._severities.tail_index)), size, count])
        # A sum of bounded amounts still has no more finite moments than the count.
        paying = [p for p in self._all_insurance if p._pay_probability * p._share > 0]
        ceded_share = sum(p._share for p in paying if p._unbounded and p._pay_probability == 1)
        net = count if ceded_share > 1 - SHARE_TOLERANCE else gross
        paid = count if any(math.isinf(policy._annual_limit) for policy in paying) else math.inf
        return gross, net, gross if any(policy._unbounded for policy in paying) else paid

    def _list_diagnostics(self) -> list[Diagnostic]:
        """Return the diagnostics that apply to every result for this cell."""
        diagnostics = [
            warning for posterior in list_posteriors(self) for warning in posterior.warnings
        ]
        if (mass := get_mass_below_zero(self)) >= MIN_REPORTED_MASS:
            text = f"{100 * mass:.3g}% of the severity lies below zero, and counts as 0"
            diagnostics.append(Diagnostic("mass-below-zero", text))
        theoretical: list[Diagnostic] = []
        infinite_share = float(np.mean(np.asarray(self._severities.tail_index) <= 1))
        if 0 < infinite_share < 1 and self._rate > 0:
            prefix = f"with a posterior probability of {100 * infinite_share:.2g}%, "
            text = f"{prefix}the mean loss is infinite; a max_loss would make it finite"
            diagnostics.append(Diagnostic("infinite-moment", text))
        elif (index := combine_tail_indices(self._get_tail_indices()[:1])) <= 1:
            text = f"the mean is infinite, as {describe_infinite_moment(index)}"
            diagnostics.append(Diagnostic("infinite-moment", text))
        else:
            theoretical = index.list_diagnostics(index)
        return prefix_warnings(f"cell {self.name!r}: ", diagnostics, self.name) + theoretical

    def _compile(self, share: float = 1.0, low: float = 0.0, *tables: Any) -> CompiledCell:
        """Build the kernel's cell. With `tables` of the sum of the small losses, only the fraction
        `share` of the losses, those from `low` up, is drawn individually."""
        require_terms(self.insurance, kernel_policy.TERMS, "simulation", self.name)
        with add_error_context(f"cell {self.name!r}", self.name):
            frequency = thin_frequency(self._frequencies, share) if tables else self._frequencies
            counts = CountSampler(frequency._build_spec())
            losses = LossSampler(self._severities._build_spec(low))
        terms = [[*kernel_policy.compile_terms(vars(policy)).values()] for policy in self.insurance]
        terms += [layer.kernel_terms for layer in self._layers]
        is_joint, layer_count = self.frequency is self.severity, len(self._layers)
        small, companions = (*tables, None, None)[:2]
        return CompiledCell(
            counts, losses, terms, is_joint, small, companions, self._rate, layer_count
        )


def with_fits(cell: Cell, frequency: Fit | None, severity: Fit | None) -> Cell:
    """Record on `cell`, in place, the fits that it was built from, and return it."""
    vars(cell).update(_fits=(frequency, severity))
    return cell


def with_error_factor(cell: Cell, factor: float) -> Cell:
    """Record on `cell`, in place, the error factor of its rate and amounts, and return it."""
    vars(cell).update(_error_factor=factor)
    return cell


def list_posteriors(cell: Cell) -> list[Any]:
    sources = [cell.frequency] + [cell.severity] * (cell.severity is not cell.frequency)
    return [source for source in sources if isinstance(source, Uncertain)]


def get_plug_in_distributions(cell: Cell) -> tuple[Frequency, Severity]:
    """Return the frequency and the capped severity, with posteriors at their means."""
    plug_in = cell.plug_in()
    return plug_in._frequencies, plug_in._severities


def get_mean_rate(cell: Cell) -> float:
    return cell._rate


def get_mass_below_zero(cell: Cell) -> float:
    """Return the severity's probability below zero, which is moved to zero."""
    return float(np.mean(cell._severities.mass_below_zero))


def _validate_insurance(insurance: Any) -> tuple[Insurance, ...]:
    if insurance is None:
        return ()
    policies = to_tuple(insurance, ())
    if not all(isinstance(policy, Insurance) for policy in policies):
        raise InputError(f"insurance must be a list of Insurance policies, not {insurance!r}")
    for policy in (policy for policy in policies if isinstance(policy, Policy)):
        raise InputError(
            f"policy {policy.name!r} belongs in the policies of simulate, not in a cell"
        )
    check_layers(policies)
    return policies


def as_cells(cells: Cell | Iterable[Cell]) -> tuple[Cell, ...]:
    """Validate one cell or several with unique names, and return them as a tuple."""
    cell_tuple = to_tuple(cells, ())
    if not cell_tuple or not all(isinstance(cell, Cell) for cell in cell_tuple):
        raise InputError(f"expected a Cell or a list of cells, not {cells!r}")
    check_count("cells", len(cell_tuple), MAX_CELLS)
    names: set[str] = set()
    for cell in cell_tuple:
        if cell.name in names:
            raise InputError(f"two cells are named {cell.name!r}")
        names.add(cell.name)
    return cell_tuple
