"""Keeps a run's state in a file, from which the same release resumes the same run."""

import dataclasses
import hashlib
import io
import os
import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._version import __version__
from ..._writing import find_descriptor, write_atomically
from ...distributions.sampler_spec import SamplerSpec
from ..model.cell import Cell
from .allocation import TailShares
from .engine import RunState
from .simulated_years import Bins, Grid, Points

SECONDS_APART = 10.0

_MARK = b"oprisk-fast checkpoint\n"
_CLASSES = {kind.__name__: kind for kind in (Bins, Grid, Points, TailShares)}


class _Writer(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype.str, value.shape, value.tobytes()
        return None


class _Reader(pickle.Unpickler):
    """Builds numbers and our own tuples only, so that a file can run no code."""

    def persistent_load(self, kept: Any) -> Any:
        return np.frombuffer(kept[2], kept[0]).reshape(kept[1]).copy()[()]

    def find_class(self, module: str, name: str) -> Any:
        return _CLASSES[name]


def fingerprint(cells: Sequence[Cell], *settings: Any) -> str:
    """Of all that decides a run's figures."""
    digest = hashlib.sha256(repr(settings).encode())

    def add(recipe: SamplerSpec) -> None:
        digest.update(recipe.kind.encode())
        window = recipe.start, recipe.mass, recipe.low, recipe.high, recipe.cap
        for numbers in (*recipe.parameters, *window, 0 if recipe.data is None else recipe.data):
            digest.update(np.asarray(numbers, float).tobytes())
        if recipe.inverse is not None:
            draws = np.arange(np.size(recipe.parameters[0]))
            digest.update(recipe.inverse(draws, np.full(len(draws), 0.01)).tobytes())
        for child in recipe.children:
            add(child)

    for cell in cells:
        digest.update(repr((cell.name, cell.insurance, cell.frequency is cell.severity)).encode())
        add(cell._frequencies._build_spec())
        add(cell._severities._build_spec())
    return digest.hexdigest()


class Checkpoint:
    """The simulations of one run, in their order. `seed` is for a run that was given none."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.seed: Any = None
        self._saved: list[tuple[str, dict[str, Any]]] = []
        self._live: list[tuple[str, RunState]] = []
        self._due = 0.0
        if find_descriptor(self.path) is not None or (
            self.path.exists() and not self.path.is_file()
        ):
            raise InputError(f"the checkpoint {self.path} must be a regular file")
        if self.path.exists() and self.path.stat().st_size:
            self.seed, self._saved = self._read()

    def _read(self) -> Any:
        try:
            with self.path.open("rb") as file:
                if file.read(len(_MARK)) != _MARK:
                    raise InputError(
                        f"{self.path} is no checkpoint, and will not be overwritten: "
                        "choose another path"
                    )
                release, digest, data = file.readline(99).strip(), file.read(32), file.read()
        except OSError as error:
            cause = f"cannot read {self.path}: {error.strerror}"
            raise InputError(cause, kind="file-access") from None
        if release != __version__.encode():
            raise self._refusal(
                f"is of release {release.decode(errors='replace')}, not {__version__}"
            )
        try:
            if hashlib.sha256(data).digest() == digest:
                return _Reader(io.BytesIO(data)).load()
        except pickle.UnpicklingError, LookupError, ValueError, TypeError, EOFError:
            pass
        raise self._refusal("is damaged")

    def _refusal(self, cause: str) -> InputError:
        text = f"the checkpoint {self.path} {cause}: delete it to start afresh, or name another"
        return InputError(text, kind="checkpoint")

    @contextmanager
    def resumed(self, mark: str) -> Iterator[RunState]:
        """The state of the next simulation, which has this fingerprint. An error saves it."""
        state = RunState()
        if len(self._live) < len(self._saved):
            saved_mark, fields = self._saved[len(self._live)]
            if saved_mark != mark:
                raise self._refusal("is of another model, other losses or other settings")
            vars(state).update(fields, accumulator=state.accumulator)
            years, parts, recoveries, shares = fields["accumulator"]
            vars(state.accumulator).update(years=years, recoveries=recoveries, shares=shares)
            state.accumulator.parts.update(parts)
        self._live.append((mark, state))
        try:
            self.save_if_due()
            yield state
        except BaseException:
            if state.whole and self._due:
                self._save()
            raise

    def save_if_due(self) -> None:
        if (start := time.monotonic()) >= self._due:
            self._save()
            # Saving takes at most a twentieth of the time.
            self._due = start + max(SECONDS_APART, 20 * (time.monotonic() - start))

    def save_completed(self) -> None:
        """Save a completed simulation. If that fails, its result and the earlier state are kept."""
        with suppress(InputError, MemoryError):
            self._save()

    def _save(self) -> None:
        stages = []
        for mark, state in self._live:
            fields = {each.name: getattr(state, each.name) for each in dataclasses.fields(state)}
            kept = state.accumulator
            fields["accumulator"] = kept.years, dict(kept.parts), kept.recoveries, kept.shares
            stages.append((mark, fields))
        data = io.BytesIO()
        _Writer(data).dump((self.seed, stages + self._saved[len(stages) :]))
        with write_atomically(self.path) as file:
            file.write(_MARK + f"{__version__}\n".encode())
            file.write(hashlib.sha256(data.getbuffer()).digest())
            file.write(data.getbuffer())

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
