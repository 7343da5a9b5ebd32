"""Yearly updating: save a run's posteriors, and check that a cell may build on one."""

import hashlib
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..._errors import Diagnostic, InputError, warn
from ..._writing import check_writable
from ...bayes import Posterior
from ...bayes.posterior import require_evidence
from ...bayes.target.evidence import Evidence
from ...capital.model.cell import list_posteriors
from ...distributions import Truncated
from .context import Context, ModelCell


def make_file_name(cell: str) -> str:
    """Return a portable file name that is unique to the cell."""
    slug = re.sub("[^a-z0-9_]+", "-", cell.lower()).strip("-")[:60] or "cell"
    return f"{slug}.npz" if slug == cell else f"{slug}.{zlib.crc32(cell.encode()):08x}.npz"


def check_output_directory(directory: str | os.PathLike[str], inputs: Iterable[Path]) -> None:
    """Reject a `directory` that is unwritable, or contains a `previous` input of this run."""
    target = Path(directory)
    if target.exists() and not target.is_dir():
        raise InputError(f"cannot save posteriors in {target}: it is a file, not a directory")
    for path in inputs:
        parent = path.parent if path.suffix == ".npz" else path
        if target.is_dir() and parent.is_dir() and target.samefile(parent):
            raise InputError(
                f"{target} holds posteriors that this run builds on; were they replaced, a second "
                "run would count its losses twice. Save to a new directory"
            )
    check_writable(target / make_file_name("cell") if target.exists() else target)


def save_posteriors(
    cells: Mapping[str, ModelCell],
    warnings: Sequence[Diagnostic],
    directory: str | os.PathLike[str],
) -> list[Path]:
    """Write each Bayesian cell's posterior into `directory`, and return the paths.

    Each file records the accepted refusals in `warnings`, except those of other cells.
    """
    paths = []
    for name, model_cell in cells.items():
        for posterior in list_posteriors(model_cell.cell)[:1]:
            try:
                Path(directory).mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot write {directory}: {error.strerror}") from None
            paths.append(Path(directory) / make_file_name(name))
            accepted = [w for w in warnings if w.accepted and w.cell in (name, None)]
            replace(posterior, warnings=(*posterior.warnings, *accepted)).save(paths[-1])
    if not paths:
        warn("nothing-saved", f"no cell has a posterior, so nothing was saved in {directory}")
    return paths


def load_previous(file: str, cell: str, context: Context) -> Evidence:
    """Load the evidence of a saved posterior. If `file` is a directory, use the cell's file."""
    if context.resolve_path(file).is_dir():
        file = f"{file.rstrip('/')}/{make_file_name(cell)}"
    evidence = require_evidence(Posterior.load(context.resolve_path(file)))
    with context.resolve_path(file).open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    context.record_input(file, digest, evidence.losses.size)
    return evidence


def _get_invariants(model: Evidence) -> dict[str, Any]:
    """Return the model settings that must match between yearly updates."""
    body = model.body.severity if isinstance(model.body, Truncated) else model.body
    # A fully specified frequency is in a posterior only if a source depends on it.
    if set(model.frequency_names).isdisjoint(model.free):
        model = model.drop_frequency()
    return {
        "severity": model.severity.family if model.severity else "given",
        "frequency": model.frequency.family if model.frequency else "given",
        "threshold": model.threshold,
        "splice_at": model.splice_at,
        "body": body or "empirical",
        "known parameters": model.known,
    }


def check_update(
    previous: Evidence, model: Evidence, amounts: FloatArray | None, sources: Mapping[str, Any]
) -> None:
    """Reject a `model` that differs from `previous`, and sources that `previous` contains."""
    saved, external = _get_invariants(previous), sources.get("external", ())
    for key, value in _get_invariants(model).items():
        if value != saved[key]:
            raise InputError(
                f"the saved posterior has the {key} {saved[key]}, and this cell {value}: make them "
                "the same, or start afresh from all the losses"
            )
    suffix = "is in the saved posterior already, and would count twice: leave it out"
    for scenario in sources.get("scenarios", ()):
        if any(scenario.loss == earlier.loss for earlier in previous.scenarios):
            raise InputError(f"a scenario of {scenario.loss:,.12g} {suffix}, or start afresh")
    for source in external:
        if any(np.array_equal(source.losses, earlier.losses) for earlier in previous.external):
            raise InputError(f"an external file {suffix}")
    pairs = [] if amounts is None else [("internal", amounts, previous.losses)]
    pairs += [("external", new.losses, old.losses) for new in external for old in previous.external]
    for name, new, old in pairs:
        overlap = (Counter(new.tolist()) & Counter(old.tolist())).total()
        if overlap and overlap >= 0.9 * min(len(new), len(old)):
            warn(
                "double-counting",
                f"{overlap:,} of the {name} losses have the amounts of losses in the saved "
                "posterior. If they are the same losses they count twice: set from, to read only "
                "the new ones",
            )
