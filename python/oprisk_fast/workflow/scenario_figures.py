"""A workshop's answers, compared with the values that the cell's distributions imply."""

import math
from dataclasses import dataclass

from ..capital.model.cell import get_plug_in_distributions
from ..distributions.severity import step_down
from ..modelfile.schema import ScenarioCellTable
from .cells.context import ModelCell

# The weight of the mode in the mean; the minimum and the maximum each have weight 1.
_MODE_WEIGHTS = {"pert": 4, "triangular": 1}


@dataclass(frozen=True)
class WorkshopFigures:
    """`modelled` has each key of `stated` except `error_factor`, and further implied values."""

    file: str
    sheet: str | None
    row: int
    stated: dict[str, float]
    modelled: dict[str, float]


def _to_return_period(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf


def build_workshop_figures(entry: ModelCell) -> WorkshopFigures | None:
    if not isinstance(table := entry.table, ScenarioCellTable):
        return None
    (frequency, severity), answers = get_plug_in_distributions(entry.cell), table.origin.answers
    rate, mean, high = float(frequency.mean()), float(severity.mean()), float(severity.isf(0))
    modelled = {"once_in_years": _to_return_period(rate), "rate": rate}
    if answers.severe is None:
        low, weight = float(severity.ppf(0)), _MODE_WEIGHTS[severity.family]
        mode = ((weight + 2) * mean - low - high) / weight
        modelled |= {"minimum": low, "most_likely": mode if mode > 1e-12 * high else 0.0}
    else:
        exceedance = float(severity.sf(step_down(answers.severe)))
        modelled |= {
            "typical": float(severity.ppf(0.5)),
            "severe": float(severity.isf(1 / answers.events)),
            "severe_once_in_events": _to_return_period(exceedance),
            "severe_once_in_years": _to_return_period(rate * exceedance),
        }
    if answers.maximum is not None:
        modelled["maximum"] = high
    if severity.max_loss is not None:
        modelled["maximum_once_in_years"] = _to_return_period(
            rate * severity.sf(step_down(severity.max_loss))
        )
    return WorkshopFigures(*table.origin[:3], answers.specified, modelled | {"mean": mean})
