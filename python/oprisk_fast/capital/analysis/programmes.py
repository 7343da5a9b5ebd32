"""Many insurance programmes, priced on one set of simulated years."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ... import _checks
from ..._errors import InputError, add_error_context, capture_warnings, emit_warnings
from ..._parallel import check_jobs
from ..model.cell import Cell, as_cells
from ..model.dependence import Dependence, validate_dependence
from ..model.insurance import Policy
from ..model.insurance_programme import InsuranceProgramme, build_programme
from ..model.labels import validate_text
from ..model.shared_layer import SharedLayer
from ..paired.paired_years import PairedYears
from ..paired.pricing import priced
from ..paired.sizing import checked_years
from ..results.insurance_results import Programmes


def price_programmes(
    cells: Cell | Iterable[Cell],
    programmes: Mapping[str, Policy | Iterable[Policy]] | Iterable[Policy | Iterable[Policy]],
    *,
    dependence: Dependence | None = None,
    level: float = 0.999,
    relief_cap: float = 0.2,
    years: int | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
) -> Programmes:
    """What each of many insurance programmes recovers, and how much capital it saves.

    The losses are simulated once, by tail sampling, and all programmes use the same years.

    Parameters
    ----------
    cells
        One cell, or several. Their own insurance stays in force under every programme.
    programmes
        Lists of `Policy`, by name. A plain list of them gets the names "1", "2" and so on.
    dependence, relief_cap, rng, n_jobs
        As for `simulate`. One seed gives the same bits for any `n_jobs`.
    level
        The level of the VaR and the capital.
    years
        How many to simulate, from 4,096 to 10⁷. By default 131,072, or fewer where a year has
        over a thousand losses that must be drawn singly.

    Returns
    -------
    Programmes

    Examples
    --------
    >>> import oprisk_fast as op
    >>> fraud = op.Cell("fraud", op.Poisson(10), op.Lognormal(0, 2))
    >>> offers = {
    ...     "low": [op.Policy("crime", deductible=100, limit=200, premium=12)],
    ...     "high": [op.Policy("crime", deductible=1000, limit=200, premium=2)],
    ... }
    >>> priced = op.capital.price_programmes(fraud, offers, rng=1)
    >>> [programme.name for programme in priced.efficient]
    ['high', 'low']
    """
    cells, level, n_jobs = as_cells(cells), _checks.validate_level(level), check_jobs(n_jobs)
    relief_cap = _checks.validate_float("relief_cap", relief_cap, at_least=0, at_most=1)
    years = checked_years(years)
    validate_dependence(dependence)
    covers = _build_programmes(cells, programmes)
    policy_lists = [cover.policies for cover in covers.values()]
    with capture_warnings() as diagnostics:
        emit_warnings(warning for cell in cells for warning in cell._list_diagnostics())
        paired = PairedYears(cells, dependence, level, relief_cap, years, rng, (), policy_lists)
    result = priced(paired, _align_default_streams(covers), n_jobs)
    emit_warnings(diagnostics := [*diagnostics, *result.warnings])
    return replace(result, warnings=tuple(diagnostics))


def _build_programmes(cells: Sequence[Cell], programmes: Any) -> dict[str, InsuranceProgramme]:
    if isinstance(programmes, str) or not isinstance(programmes, Iterable):
        raise InputError(
            f"programmes must be lists of policies, by name or in a list, not {programmes!r:.200}"
        )
    if not isinstance(programmes, Mapping):
        programmes = {str(index): policies for index, policies in enumerate(programmes, 1)}
    if not programmes:
        raise InputError("programmes is empty: at least one programme is required")
    covers = {}
    for name, policies in programmes.items():
        validate_text("a programme's name", name)
        with add_error_context(f"programme {name!r}"):
            covers[name] = build_programme(cells, policies)
    return covers


def _align_default_streams(
    covers: Mapping[str, InsuranceProgramme],
) -> dict[str, InsuranceProgramme]:
    """Rename each policy that only one programme has to an index. Default streams are keyed by
    policy name, so the programmes then share their default years."""
    counts = Counter(policy.name for cover in covers.values() for policy in cover.policies)
    renamed = {}
    for name, cover in covers.items():
        unique = [p for p in cover.policies if counts[p.name] == 1 and p._pay_probability < 1]
        new = {p.name: replace(p, name=f"\0{index}") for index, p in enumerate(unique)}
        layers = tuple(
            SharedLayer(layer.cells, tuple(new.get(p.name, p) for p in layer.policies))
            for layer in cover.layers
        )
        renamed[name] = cover._replace(layers=layers)
    return renamed
