"""Attribute the change in capital between two model files to steps, and describe each step."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._errors import (
    Diagnostic,
    InputError,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
    warn,
)
from .._html import format_number
from .._names import normalize_name
from ..capital import Dependence, Estimate
from ..capital.model.cell import get_plug_in_distributions
from ..capital.paired import steps
from ..capital.paired.joint_dependence import INDEPENDENT, plainest
from ..capital.paired.sizing import checked_years
from ..capital.paired.steps import Part, Side, Steps, doubts_of, steps_between
from ..distributions.family import Description, describe
from . import result_file
from .model import Model, estimate_portfolio, get_run_settings, load_model

FORMAT = 1
_MAX_PARAMETERS = 3
_DISPLAY_NAMES = {"low": "threshold"}


@dataclass(frozen=True)
class DifferenceStep:
    """One part of the change in capital.

    Attributes
    ----------
    name : str
        "frequency", "severity", "added", "removed", "insurance", "dependence", "relief cap" or
        "level".
    cell : str or None
        For the first four.
    setting : str
        A short description of what differs.
    change, gross, net : Estimate
        Its share of the change in the capital, the gross VaR and the net VaR.
    """

    name: str
    cell: str | None
    setting: str
    change: Estimate
    gross: Estimate
    net: Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Difference:
    """What `diff_models` returns. Except for `models`, the attributes are the keys of the JSON.

    Attributes
    ----------
    models : tuple of Model
        The old and the new.
    level, old_level : float
        The highest level of the new model, and of the old.
    old, new, change : Estimate
        The two capitals, and the second minus the first.
    steps : list
        Each has a `name`, a `cell` or None, a `setting` in words, and its share of the `change`
        and of that in the `gross` and the `net` VaR. They add up to the change, the largest first.
    seed, years : int
        Those of the simulated years, which both models share.
    orders : int or None
        How many orders of the steps were drawn; None if all were taken.
    unit : str or None
    inputs : dict
        For "old" and "new", the `file`, `sha256` and `rows` of each file read.
    warnings : tuple of str
    """

    models: tuple[Model, Model]
    level: float
    old_level: float
    old: Estimate
    new: Estimate
    change: Estimate
    steps: list[DifferenceStep]
    seed: int
    years: int
    orders: int | None
    unit: str | None
    inputs: dict[str, list[dict[str, Any]]]
    warnings: tuple[Diagnostic, ...]
    _steps: Steps

    def together(self, steps: Iterable[DifferenceStep]) -> Estimate:
        """The sum of several steps, with a Monte Carlo error that allows for their correlation.

        Parameters
        ----------
        steps
            Some of this difference's `steps`.

        Returns
        -------
        Estimate
            Their joint share of the change in capital.
        """
        return self._steps.share({(step.name, step.cell) for step in steps}).capital

    def to_dict(self) -> dict[str, Any]:
        """The content of the JSON."""
        content = {field.name: getattr(self, field.name) for field in fields(self)[1:-1]}
        return result_file.build_document(FORMAT, content, self.warnings)

    def to_json(self) -> str:
        """What `oprisk diff --json` writes."""
        return result_file.format_json(self.to_dict())

    def __repr__(self) -> str:
        return f"<Difference of {self.change}, in {len(self.steps)} step(s)>"


def _resolve_unit(old: Model, new: Model) -> str | None:
    before, after = get_run_settings(old).unit, get_run_settings(new).unit
    normalized = {normalize_name(unit).replace(" ", "") for unit in (before, after) if unit}
    if len(normalized) > 1:
        raise InputError(
            f"{old.path} is in {before!r} and {new.path} in {after!r}: put both in one unit, "
            "for which losses take a scale"
        )
    if bool(before) != bool(after):
        unit = after or before
        warn("unit", f"{(new if before else old).path} names no unit, and is taken in {unit!r}")
    return after or before


def _resolve_seed(old: Model, new: Model) -> int:
    """Choose one seed for both models, so that identical data give identical posteriors."""
    seeds = [seed for model in (old, new) if (seed := get_run_settings(model).seed) is not None]
    return min(seeds) if seeds else secrets.randbits(32)


def _build_step(step: Part, result: Steps, sides: Sequence[Side]) -> DifferenceStep:
    share, setting = result.share([step]), _describe_step(step, *sides)
    return DifferenceStep(*step, setting, share.capital, share.gross, share.net)


def diff_models(
    old: Model | str | os.PathLike[str],
    new: Model | str | os.PathLike[str],
    *,
    years: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Difference:
    """Do what `oprisk diff` does: split the change in capital into steps that add up.

    A step gets its Shapley value: its mean effect over the orders in which the steps can be made.
    Cells are matched by their names.

    Parameters
    ----------
    old, new
        Model files, or what `load_model` returned.
    years
        The simulated years on which both models and all between them are run. By default there
        are 131,072: half as many for over ten steps, and more where small changes need them.
    seed
        For both models. By default it is the smaller of theirs.
    n_jobs
        Parallel jobs for the samplers. They do not change the figures.
    progress
        Called periodically with the stage name, the completed step count and the total.

    Returns
    -------
    Difference
        Its `warnings` are also issued.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from pathlib import Path
    >>> text = '''
    ... [[cell]]
    ... name = "fraud"
    ... frequency = { family = "poisson", rate = 10 }
    ... severity = { family = "lognormal", mu = 0, sigma = 1 }
    ... '''
    >>> _ = Path("old.toml").write_text(text)
    >>> _ = Path("new.toml").write_text(text.replace("rate = 10", "rate = 15"))
    >>> difference = op.files.diff_models("old.toml", "new.toml", years=20_000, seed=1)
    >>> [(step.cell, step.name, step.change.value > 0) for step in difference.steps]
    [('fraud', 'frequency', True)]
    """
    years = checked_years(years)
    old, new = (item if isinstance(item, Model) else load_model(item) for item in (old, new))
    seed = _resolve_seed(old, new) if seed is None else _checks.validate_integer("seed", seed)
    on_progress = progress or (lambda *_: None)
    sides: list[Side] = []
    inputs, diagnostics = {}, {}
    with capture_warnings() as messages:
        unit = _resolve_unit(old, new)
        for name, model in (("old", old), ("new", new)):
            with capture_warnings() as diagnostics[name]:
                side, files = estimate_portfolio(model, seed, n_jobs, on_progress)
                emit_warnings(doubts_of(side))
            sides.append(side)
            inputs[name] = [{"file": model.path.name, "sha256": model.sha256}, *files]
        emit_warnings(w for w in diagnostics["old"] if w in diagnostics["new"])
        for name, emitted in diagnostics.items():
            unique = [w for w in emitted if w not in messages]
            emit_warnings(prefix_warnings(f"{name} model: ", unique))
    with capture_warnings():
        result = steps_between(sides[0], sides[1], years, seed, partial(on_progress, "Steps"))
        rows = [_build_step(key, result, sides) for key in result.parts]
    emit_warnings(messages)
    before, after, change = result.capitals()
    return Difference(
        models=(old, new),
        level=sides[1].level,
        old_level=sides[0].level,
        old=before,
        new=after,
        change=change,
        steps=sorted(rows, key=lambda step: -abs(step.change.value)),
        seed=seed,
        years=result.years,
        orders=result.orders,
        unit=unit,
        inputs=inputs,
        warnings=tuple(messages),
        _steps=result,
    )


def _format_change(old: float | None, new: float | None) -> str:
    """Format as "old to new", with enough digits to distinguish them."""
    for digits in range(3, 13):
        before, after = ("none" if x is None else format_number(x, digits) for x in (old, new))
        if before != after:
            break
    return f"{before} to {after}"


def _flatten_description(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the family names and numeric parameters of a nested distribution, as (key, value)."""
    if isinstance(value, Description):
        if value.family != "truncated":
            yield "family", value.family
        for key, child in value.parameters.items():
            yield from _flatten_description(key, child)
    elif isinstance(value, list) and len(value) <= 10:
        for child in value:
            yield from _flatten_description(name, child)
    elif isinstance(value, int | float):
        yield _DISPLAY_NAMES.get(name, name), value


def _describe_distribution_change(old: Any, new: Any) -> str:
    leaves = [list(_flatten_description("", describe(item))) for item in (old, new)]
    before, after = ("-".join(v for key, v in item if key == "family") for item in leaves)
    if before != after:
        return f"{before} to {after}"
    old_values, new_values = (
        {key: [v for k, v in item if k == key] for key, _ in item} for item in leaves
    )
    changes = [
        f"{key} {_format_change(a, b)}"
        for key in old_values | new_values
        for a, b in zip(old_values.get(key, [None]), new_values.get(key, [None]), strict=False)
        if a != b
    ]
    return ", ".join(changes[:_MAX_PARAMETERS]) + ", …" * (len(changes) > _MAX_PARAMETERS)


def _describe_copula(dependence: Dependence | None) -> str:
    dependence = plainest(dependence)
    if dependence == INDEPENDENT:
        return "independent"
    terms = {"correlation": dependence.correlation, "df": dependence.df, "tau": dependence.tau}
    if isinstance(dependence.correlation, tuple):
        pairs = np.array(dependence.correlation)[np.triu_indices(len(dependence.correlation), 1)]
        terms = {"mean correlation": float(pairs.mean()), "df": dependence.df}
    arguments = ", ".join(f"{key} {value:.3g}" for key, value in terms.items() if value is not None)
    return dependence.copula + f" ({arguments})" * bool(arguments)


def _describe_insurance_change(old: steps.Side, new: steps.Side) -> str:
    cells = steps.reinsured(old, new)
    before, after = ({p.name: p for p in items} for items in steps.shared_policies(old, new))
    shared = [
        f"policy {name}" + " added" * (name not in before) + " removed" * (name not in after)
        for name in sorted(before | after)
        if before.get(name) != after.get(name)
    ]
    by_cell = [f"of {cells[0]}" if len(cells) == 1 else f"of {len(cells)} cells"] if cells else []
    return ", ".join(by_cell + (shared if len(shared) <= 2 else [f"{len(shared)} policies"]))


def _describe_step(step: steps.Part, old: steps.Side, new: steps.Side) -> str:
    """Summarize what a step changes. A posterior is described by its parameters' means."""
    before, after = ({cell.name: cell for cell in side.cells} for side in (old, new))
    if step.cell is not None and step.name in (steps.FREQUENCY, steps.SEVERITY):
        pairs = zip(
            get_plug_in_distributions(before[step.cell]),
            get_plug_in_distributions(after[step.cell]),
            strict=True,
        )
        return _describe_distribution_change(*list(pairs)[step.name == steps.SEVERITY])
    if step.name == steps.DEPENDENCE:
        return f"{_describe_copula(old.dependence)} to {_describe_copula(new.dependence)}"
    if step.name == steps.RELIEF_CAP:
        return _format_change(old.relief_cap, new.relief_cap)
    if step.name == steps.LEVEL:
        return f"{old.level:.12g} to {new.level:.12g}"
    if step.name == steps.INSURANCE:
        return _describe_insurance_change(old, new)
    return ""
