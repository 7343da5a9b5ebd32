from collections.abc import Iterable, Mapping
from typing import Any

TERMS: dict[str, dict[str, Any]]

def compile_terms(terms: Mapping[str, float]) -> dict[str, float]: ...
def find_overlapping_layers(policies: Iterable[Mapping[str, float]]) -> tuple[int, int] | None: ...
