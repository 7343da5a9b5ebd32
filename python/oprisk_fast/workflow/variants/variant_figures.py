"""The figures of a run's variants, typed. The fields are the keys of the result JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...capital import Estimate
from ...capital.results.variant_result import VariantLoss, VariantResult


@dataclass(frozen=True)
class ChangeAtLevel:
    level: float
    gross: Estimate
    net: Estimate
    capital: Estimate


@dataclass(frozen=True)
class VariantFigures:
    """`total` has `gross`, `net` and `capital`, in the same form as the run's total."""

    name: str
    cells: tuple[str, ...]
    years: int
    total: dict[str, Any]
    change: list[ChangeAtLevel]


def build_variant_figures(result: VariantResult) -> VariantFigures:
    def build_measures(loss: VariantLoss) -> dict[str, Any]:
        rows = [
            {"level": p, "var": loss.value_at_risk(p), "es": loss.expected_shortfall(p)}
            for p in result.levels
        ]
        return {"mean": loss.mean(), "levels": rows}

    capital = [{"level": p, **vars(result.capital(p))} for p in result.levels]
    total = {
        "gross": build_measures(result.gross),
        "net": build_measures(result.net),
        "capital": capital,
    }
    change = [ChangeAtLevel(p, **vars(result.change(p))) for p in result.levels]
    return VariantFigures(result.variant.name, result.cells, result.years, total, change)


def iter_variant_rows(
    variants: Sequence[VariantFigures],
) -> Iterator[tuple[str, str, str, float, Any]]:
    """Yield CSV rows of (name, basis, measure, level, estimate)."""
    for variant in variants:
        for index, change in enumerate(variant.change):
            level, *capital = variant.total["capital"][index].values()
            for basis in ("gross", "net"):
                var = variant.total[basis]["levels"][index]["var"]
                yield variant.name, basis, "variant_var", level, var
                yield variant.name, basis, "variant_var_change", level, getattr(change, basis)
            yield variant.name, "", "variant_capital", level, Estimate(*capital)
            yield variant.name, "", "variant_capital_change", level, change.capital
