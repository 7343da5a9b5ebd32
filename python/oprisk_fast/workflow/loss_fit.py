"""`fit_losses`: the command `oprisk fit`, from Python."""

import json
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import validate_integer
from .._errors import capture_warnings, emit_warnings
from .._parallel import check_jobs
from ..lossfile.reader import LossReader
from ..lossfile.reader_options import Usage
from .family_choice import Findings, FitSettings, propose_model

_ALIASES = {"start": "from", "end": "to"}


def _to_json_value(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def fit_losses(
    file: str | os.PathLike[str] | Any,
    *,
    families: Sequence[Any] | None = None,
    splice_at: float | str | None = None,
    level: float = 0.999,
    resamples: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **options: Any,
) -> Findings:
    """Do what `oprisk fit` does: propose a model for a file's losses, and give its annual VaR.

    Parameters
    ----------
    file, **options
        As for `read_losses`.
    families, splice_at, n_jobs
        As for `fitting.rank`.
    level : float
        The level of the annual VaR, and of the single loss.
    resamples : int, optional
        Refitted samples for the tests of every family. By default there are 99, for the proposal
        and the tail alone.
    seed : int
        The seed of the confidence intervals and the tests.
    progress : callable, optional
        Called with a stage, the completed step count and the total step count.

    Returns
    -------
    Findings
        Its `warnings` are also issued as `OpriskWarning`.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> import numpy as np
    >>> losses = op.Lognormal(2, 1).sample(2000, rng=1)
    >>> np.savetxt("losses.csv", losses, fmt="%.2f", header="loss", comments="")
    >>> findings = op.files.fit_losses("losses.csv", years=10, families=["lognormal"], resamples=0)
    >>> findings.annual.low < findings.annual.proposed < findings.annual.high
    True
    """
    settings = FitSettings(
        families=families,
        splice_at=splice_at,
        level=level,
        resamples=resamples,
        seed=validate_integer("seed", seed),
        n_jobs=check_jobs(n_jobs),
        progress=progress,
    )
    with capture_warnings():
        losses = LossReader().read_checked(file, options, Usage())
    options.pop("accept", None)
    specified = {
        _ALIASES.get(key, key): value for key, value in options.items() if value is not None
    }
    # As a model file would hold them: paths and dates as text, and lists for tuples.
    keys = json.loads(json.dumps({"file": losses.file} | specified, default=_to_json_value))
    findings = propose_model(losses, keys, settings)
    emit_warnings(findings.warnings)
    return findings
