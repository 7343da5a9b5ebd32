"""The keys of a cell that only `estimate = "bayes"` reads."""

from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from .._errors import InputError
from ..bayes import MH, MHSA, KDECascade, Scenario, Schedule
from ..bayes.mcmc.chains import CHAINS, DRAWS, WARMUP, SamplerConfig
from ..bayes.mcmc.options import Method
from ..bayes.target.sources import check_scenarios
from .family_keys import SeverityTable
from .loss_keys import FileTable, Path
from .validation import MAX_LENGTH_1000, Integer, OneOrMany, Positive, TomlTable, make_validator

_METHOD_KEYS = {"mh": ("step",), "mh-sa": ("search", "schedule", "width", "heavy_share")}
type _Scenarios = Annotated[
    OneOrMany[Annotated[Scenario, make_validator(Scenario)]], MAX_LENGTH_1000
]


def _allow_shorthand(key: str) -> BeforeValidator:
    """Return a validator that expands a string to the table `{key: string}`."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


class ExternalTable(FileTable):
    """External losses: a likelihood term or, with `by` or `bootstrap`, the source of a prior."""

    weight: Annotated[float, Field(ge=0, le=1)] = 1
    exposure: Positive | None = None
    by: str | None = None
    bootstrap: bool = False

    def to_reader_arguments(self) -> dict[str, Any]:
        """Reset `scale` to 1: `External` applies it, and stores it in a saved posterior."""
        return super().to_reader_arguments() | {"scale": 1}

    @pydantic.model_validator(mode="after")
    def _check_key_combination(self) -> Self:
        if self.years is not None:
            raise InputError(
                "years has no effect here; to let these losses inform the rate, give exposure, "
                "the years of a firm like yours that they cover"
            )
        if self.by is not None and (self.bootstrap or self.weight != 1):
            raise InputError(
                "by takes no weight or bootstrap: the between-bank variance sets the weight"
            )
        if self.bootstrap and self.exposure is not None:
            raise InputError(
                "a bootstrap prior is about the severity only, so it takes no exposure"
            )
        return self


class SamplerTable(TomlTable):
    method: Literal["auto", "mh", "mh-sa", "gibbs"] = "auto"
    draws: Integer = DRAWS
    warmup: Integer = WARMUP
    chains: Integer = CHAINS
    start: dict[str, float] | None = None
    step: Any = None
    search: str | None = None
    schedule: Annotated[Schedule, make_validator(Schedule)] | None = None
    width: str | None = None
    heavy_share: float | None = None

    @pydantic.model_validator(mode="after")
    def _check_settings(self) -> Self:
        for method, keys in _METHOD_KEYS.items():
            if method != self.method and (unused_keys := self._get_values(*keys)):
                raise InputError(f'{min(unused_keys)} needs method = "{method}"')
        self._build_method()
        return self

    def _get_values(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys if key in self.model_fields_set}

    def _build_method(self) -> Method:
        if self.method not in _METHOD_KEYS:
            return self.method
        return (MH if self.method == "mh" else MHSA)(**self._get_values(*_METHOD_KEYS[self.method]))

    def to_config(self, n_jobs: int | None) -> SamplerConfig:
        return SamplerConfig.from_arguments(
            self._build_method(), self.draws, self.warmup, self.chains, n_jobs
        )


class DirichletTable(TomlTable):
    concentration: Positive
    base: SeverityTable | None = None


class PreviousTable(TomlTable):
    file: Path


class BayesKeys(TomlTable):
    external: Annotated[OneOrMany[ExternalTable], MAX_LENGTH_1000] = []
    scenario: Annotated[_Scenarios, AfterValidator(lambda items: list(check_scenarios(items)))] = []
    prior: dict[str, dict[str, Any]] = {}
    bounds: dict[str, list[Any]] = {}
    threshold: Annotated[float, Field(ge=0)] | None = None
    sampler: Annotated[SamplerTable, _allow_shorthand("method")] = Field(
        default_factory=SamplerTable
    )
    cascade: Literal["exact", "kde"] = "exact"
    scenario_prior: bool = False
    kde: Annotated[KDECascade, make_validator(KDECascade)] = KDECascade()
    dirichlet: DirichletTable | None = None
    previous: PreviousTable | None = None

    def reject_keys(self, reason: str, *keys: str) -> None:
        """Raise if any of `keys` is set. `reason` says why it would be ignored."""
        for key in keys:
            if key in self.model_fields_set:
                raise InputError(f"{key} has no effect {reason}")
