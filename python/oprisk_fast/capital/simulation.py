"""`simulate`: from cells to the distribution of their annual loss."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from .. import _checks
from .._errors import InputError, Unsupported, emit_warnings, prefix_warnings
from .._kernels.streams import derive_root_key
from .._parallel import check_jobs
from .analysis.unit_allocation import (
    Allocator,
    Portfolio,
    build_contributions,
    choose_allocation_rule,
    simulate_standalone_units,
)
from .lattice.solver import solve
from .model.cell import Cell, as_cells, list_posteriors
from .model.dependence import Dependence, validate_dependence
from .model.insurance import Policy
from .model.insurance_programme import build_programme
from .model.labels import build_units
from .model.variant import Variant, as_variants
from .montecarlo.checkpoint import Checkpoint, fingerprint
from .montecarlo.engine import MAX_YEARS, MonteCarlo, Progress
from .montecarlo.reliability import coupling_doubts
from .paired.what_ifs import what_if, with_priced
from .results.result import LEVELS, Result

METHODS = ("auto", "plain", "hybrid", "tail", "fft", "panjer")


def simulate(
    cells: Cell | Iterable[Cell],
    *,
    years: int | None = None,
    method: str = "auto",
    dependence: Dependence | None = None,
    variants: Variant | Iterable[Variant] | None = None,
    policies: Policy | Iterable[Policy] | None = None,
    relief_cap: float = 0.2,
    allocate_by: str | Iterable[str] | None = None,
    allocation_rule: str = "auto",
    tolerance: float | None = None,
    level: float = 0.999,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: Progress | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
) -> Result:
    """The distribution of next year's loss, before and after insurance.

    Parameters
    ----------
    cells
        One cell, or several with different names.
    years
        How many years to simulate; a million by default. With a `tolerance`, the most to
        simulate; a billion by default.
    method
        "plain" draws every loss of ordinary years. "hybrid" draws only the large ones, and takes
        the sum of the small ones from a table. "tail" also draws tail years more often, and weights
        them. "auto" takes the one that a short trial shows to give most precision in a given time.
        "fft" and "panjer" compute on a grid, and use no years and no seed.
    dependence
        A copula between the cells. By default they are independent.
    variants
        What-ifs, which the result's `variants` give at `level`, and at 99%, 99.5% and 99.9% if
        those are lower. They are simulated, whatever the method.
    policies
        Insurance over several cells, which share its annual terms. Each gets a result of its own.
    relief_cap
        The largest share of the gross VaR that insurance may take off the capital.
    allocate_by
        "cell", or the names of labels, for `Result.capital_allocation`. A run that allocates by a
        label does so by cell too. No other figure changes.
    allocation_rule
        "es" shares the capital out like the total's ES, and "var" like its VaR. "auto" takes the
        first unless a tail is so heavy that the ES has no standard error.
    tolerance
        Simulate until the total's VaR, gross and net, has this relative standard error.
    level
        The VaR that `tolerance` and "auto" aim at. The result still gives any level.
    rng
        Anything that `numpy.random.default_rng` takes. One seed gives the same bits for any
        `n_jobs` and any joblib backend.
    n_jobs
        Parallel jobs, as in joblib: -1 for every core. Threads, unless `joblib.parallel_config`
        names another backend.
    progress
        Called now and then with the years done and the years planned.
    checkpoint
        A file that keeps the run's state every few seconds, and is removed at the end. If it
        exists, the run resumes from it, and gives the bits that it would have given unbroken.

    Returns
    -------
    Result
        The gross and net loss of the total and of each cell. Every figure has its error.

    Examples
    --------
    >>> policy = op.Insurance(deductible=500, limit=1500)
    >>> cell = op.Cell("fraud", op.Poisson(100), op.Lognormal(0, 2), insurance=[policy])
    >>> result = op.simulate(cell, tolerance=0.001, rng=1)
    >>> 5830 < result.gross.value_at_risk(0.999).value < 5880
    True
    >>> round(result.capital(0.999), -2)
    4700.0
    """
    cells = as_cells(cells)
    cover = build_programme(cells, policies)
    units, rule = build_units(cells, allocate_by), choose_allocation_rule(cells, allocation_rule)
    _checks.validate_choice("method", method, METHODS)
    relief_cap = _checks.validate_float("relief_cap", relief_cap, at_least=0, at_most=1)
    level, n_jobs, key = _checks.validate_level(level), check_jobs(n_jobs), derive_root_key(rng)
    if tolerance is not None:
        tolerance = _checks.validate_float("tolerance", tolerance, above=0, below=1)
    may_shorten, years = years is None and tolerance is not None, _validate_years(years, tolerance)
    validate_dependence(dependence)
    what_ifs = [what_if(variant, cells) for variant in as_variants(variants)]

    def with_variants(result: Result) -> Result:
        levels = [*(lower for lower in LEVELS if lower < level), level]
        return with_priced(result, what_ifs, levels, key if rng is None else rng)

    if method in ("fft", "panjer"):
        options = {"tolerance": tolerance, "checkpoint": checkpoint}
        if dependence is not None and len(cells) > 1:
            raise Unsupported(f"method {method!r} needs independent cells", "simulate a copula")
        for name in (name for name, value in options.items() if value is not None):
            raise Unsupported(f"method {method!r} simulates no years", f"leave out the {name}")
        if units and len(cells) > 1:
            reason = f"method {method!r} cannot allocate the capital"
            raise Unsupported(reason, "simulate it, or leave out allocate_by")
        result = solve(cells, cover, method=method, relief_cap=relief_cap)
        return with_variants(replace(result, _allocator=Allocator(units, rule) if units else None))

    store = checkpoint
    if store is not None and not isinstance(store, Checkpoint):
        store = Checkpoint(store)
        key = store.seed = store.seed if rng is None and isinstance(store.seed, tuple) else key
    run = MonteCarlo(
        cells, cover, dependence, method, level, years, tolerance, key, n_jobs, bool(units)
    )
    run.limit_losses(may_shorten)

    def report_step(done: int, planned: int) -> None:
        if store is not None:
            store.save_if_due()
        if progress is not None:
            progress(done, planned)

    with ExitStack() as stack:
        if store is not None:
            # A policy's repr rounds its terms, and its labels say nothing of which cells have them.
            terms = [(vars(policy), cover.get_cell_indices(policy)) for policy in cover.policies]
            settings = dependence, method, level, years, tolerance, key, bool(units)
            run_fingerprint = fingerprint(cells, *settings, *terms)
            run.state = stack.enter_context(store.resumed(run_fingerprint))
        warnings = run.run(report_step)
        if isinstance(checkpoint, Checkpoint):  # the caller removes it, after further work
            checkpoint.save_completed()
        standalone = simulate_standalone_units(
            Portfolio(cells, cover, dependence), units, run.years, level, key, n_jobs
        )
    if store is not None and store is not checkpoint:
        store.remove()
    warnings += coupling_doubts(run.outcome.together, level)
    emit_warnings(warnings)
    for cell in cells:
        for posterior in list_posteriors(cell):
            emit_warnings(prefix_warnings(f"cell {cell.name!r}: ", posterior.warnings, cell.name))
    result = run.outcome.result(run.method, relief_cap, dependence, warnings)
    allocator = Allocator(units, rule, standalone, build_contributions(run)) if units else None
    return with_variants(replace(result, _allocator=allocator))


def _validate_years(years: Any, tolerance: float | None) -> int:
    if years is None:
        return 10**6 if tolerance is None else 10**9
    if _checks.validate_float("years", years) > MAX_YEARS:
        raise InputError(
            f"years is {float(years):,.0f}; the limit is {MAX_YEARS:,}", kind="too-large"
        )
    return _checks.validate_integer("years", years, at_least=1)
