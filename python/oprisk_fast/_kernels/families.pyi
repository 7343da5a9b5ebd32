SERIES_TERMS: int
HAS_LIKELIHOOD: dict[str, bool]
RULE_SIZES: tuple[int, int]
MAX_PANELS: int
