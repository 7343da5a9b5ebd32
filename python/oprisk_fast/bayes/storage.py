"""The posterior file: a NumPy archive of plain arrays, one of which is a JSON header."""

import io
import json
import os
import re
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, BinaryIO

import numpy as np

from .._checks import FloatArray, check_memory, validate_float, validate_integer
from .._errors import Diagnostic, InputError
from .._writing import write_atomically
from ..distributions import FREQUENCIES, SEVERITIES, Severity
from .mcmc.options import KDECascade
from .priors.registry import deserialize_prior, serialize_prior
from .target.arguments import RECORDING, gather_evidence
from .target.default_priors import complete_priors
from .target.evidence import Evidence
from .target.sources import External, Scenario
from .target.terms import compute_ranges

FORMAT = 1
_KIND = "oprisk-fast posterior"
# Files are written uncompressed. If another tool compresses one, draws shrink by less than this.
_MAX_COMPRESSION_RATIO = 50
_MAX_HEADER_DEPTH = 1000
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|([\[{])|([\]}])', re.DOTALL)
type Stored = tuple[
    dict[str, FloatArray], str, tuple[Diagnostic, ...], Mapping[str, float], Evidence
]


def write_posterior(path: str | os.PathLike[str], stored: Stored) -> None:
    draws, method, warnings, acceptance, evidence = stored
    arrays = {"draws": np.stack(list(draws.values()))}
    yearly = np.array(evidence.yearly_thresholds) if evidence.yearly_thresholds else None
    arrays |= _pack_columns("losses", evidence.losses, evidence.thresholds, evidence.limits, yearly)
    for i, source in enumerate(evidence.external):
        columns = source.losses, source.thresholds, source.censored_at
        arrays |= _pack_columns(f"external_{i}", *columns)
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "names": list(draws),
        "method": method,
        "warnings": warnings,
        "kinds": [warning.kind for warning in warnings],
        "acceptance": [acceptance[name] for name in draws],
        "model": _serialize_evidence(evidence) if evidence.slots else None,
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with write_atomically(path) as file:
        np.savez(file, header=text, **arrays)  # type: ignore[arg-type]


def _pack_columns(name: str, amounts: FloatArray, *recording: Any) -> dict[str, FloatArray]:
    """Amounts with extra columns are stored under another name, so that an older release rejects
    the file instead of updating it incorrectly."""
    extra = {f"{name}.{k}": v for k, v in zip(RECORDING, recording, strict=False) if v is not None}
    return {f"{name}.amounts" if extra else name: amounts, **extra}


def _unpack_columns(name: str, arrays: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    extra = {key: arrays[f"{name}.{key}"] for key in RECORDING if f"{name}.{key}" in arrays}
    return arrays[f"{name}.amounts" if extra else name], extra


def read_posterior(path: str | os.PathLike[str]) -> Stored:
    # Reading a pipe or a device may never end.
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot read {path}: it is not a file", kind="file-access")
    try:
        file = open(path, "rb")  # noqa: SIM115, as only an error here is one of access
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", kind="file-access") from None
    try:
        with file:
            arrays = _read_arrays(file)
        header = _parse_header(arrays["header"].tobytes().decode())
        if header["kind"] != _KIND:
            raise ValueError("kind")
        if header["format"] != FORMAT:
            raise InputError(
                f"it has format {header['format']!r:.20}, and this release reads format {FORMAT}: "
                "upgrade oprisk-fast"
            )
        return _restore_posterior(header, arrays)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}", kind=error.kind) from None
    # The ZIP, NumPy and JSON readers raise over a dozen exception classes on corrupt input.
    except Exception:
        raise InputError(f"{path} is not a saved posterior, or is damaged") from None


def _parse_header(text: str) -> Any:
    """Check the nesting depth first, because only the size of the C stack limits `json.loads`."""
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += bool(token[1]) - bool(token[2])
        if depth > _MAX_HEADER_DEPTH:
            raise ValueError(f"header nesting depth exceeds {_MAX_HEADER_DEPTH}")
    return json.loads(text)


def _read_arrays(file: BinaryIO) -> dict[str, Any]:
    """Unlike `numpy.load`, this checks every declared size against the file's actual size."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        if size > _MAX_COMPRESSION_RATIO * os.fstat(file.fileno()).st_size + 2**20:
            raise ValueError("size")
        check_memory("its arrays", size)
        for entry in archive.infolist():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("compression")
            with archive.open(entry) as member:
                stream = io.BytesIO(member.read(entry.file_size + 1))
            np.lib.format.read_magic(stream)
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.kind not in "fiu":
                raise ValueError("type")
            values = np.frombuffer(stream.read(), dtype)
            name = entry.filename.removesuffix(".npy")
            arrays[name] = values.reshape(shape, order="F" if fortran_order else "C")
    return arrays


def _serialize_evidence(evidence: Evidence) -> dict[str, Any]:
    return {
        "severity": evidence.severity and evidence.severity.family,
        "frequency": evidence.frequency and evidence.frequency.family,
        "threshold": evidence.threshold,
        "below_threshold": evidence.below_threshold,
        "years": evidence.periods or None,
        "counts": evidence.counts or None,
        "external": [source._get_options() for source in evidence.external],
        "scenarios": [asdict(scenario) for scenario in evidence.scenarios],
        "splice_at": evidence.splice_at,
        "body": _to_json(evidence.body),
        "priors": [[names, serialize_prior(prior)] for names, prior in evidence.priors.items()],
        "fixed": evidence.fixed,
        "bounds": {name: _to_json(pair) for name, pair in evidence.bounds.items()},
        "cascade": evidence.cascade and asdict(evidence.cascade),
    }


def _to_json(value: Any) -> Any:
    """A severity, or any of its arguments, as JSON values. An open bound is None."""
    if isinstance(value, Severity):
        if SEVERITIES.get(value.family) is not type(value):
            raise InputError(f"a posterior whose body is {value!r} cannot be saved")
        arguments = {name: _to_json(item) for name, item in value._arguments().items()}
        return {"family": value.family, "arguments": arguments}
    if isinstance(value, tuple | np.ndarray):
        return [_to_json(item) for item in value]
    return None if value is None or np.isinf(value) else float(value)


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        arguments = {k: _from_json(v) for k, v in value["arguments"].items() if v is not None}
        return SEVERITIES[value["family"]](**arguments)
    return [_from_json(item) for item in value] if isinstance(value, list) else value


def _restore_posterior(header: dict[str, Any], arrays: dict[str, Any]) -> Stored:
    """Everything passes the same checks as the arguments of `sample_posterior`."""
    names, model = header["names"], header["model"]
    draws = np.array(arrays["draws"], np.float64)
    if draws.ndim != 3 or draws.shape[2] < 4 or not draws.size or not np.isfinite(draws).all():
        raise ValueError("draws")
    texts = [*names, *header["warnings"], *header.get("kinds", ()), header["method"]]
    if len(set(names)) < len(names) or not np.isfinite(header["acceptance"]).all():
        raise ValueError("names")
    "".join(texts).encode()  # Each must be text that can be printed.
    evidence = Evidence() if model is None else _restore_evidence(model, arrays)
    if model:
        ranges = compute_ranges(evidence, complete_priors(evidence)[0])
        if tuple(names) != evidence.free:
            raise ValueError("names")
        for name, values in zip(names, draws, strict=True):
            low, high = ranges[name]
            for extreme in (values.min(), values.max()):
                evidence.get_support(name).check(f"a draw of {name}", extreme)
                validate_float(f"a draw of {name}", extreme, at_least=low, at_most=high)
    acceptance = dict(zip(names, map(float, header["acceptance"]), strict=True))
    # The first release saved no kinds.
    kinds = header.get("kinds") or ["saved"] * len(header["warnings"])
    pairs = zip(kinds, header["warnings"], strict=True)
    warnings = tuple(Diagnostic(kind, text) for kind, text in pairs)
    return dict(zip(names, draws, strict=True)), header["method"], warnings, acceptance, evidence


def _restore_evidence(model: dict[str, Any], arrays: dict[str, Any]) -> Evidence:
    arguments = {key: model[key] for key in ("years", "splice_at", "fixed", "bounds")}
    arguments |= {
        "body": _from_json(model["body"]),
        "prior": {tuple(names): deserialize_prior(prior) for names, prior in model["priors"]},
        "cascade": KDECascade(**model["cascade"]) if model["cascade"] else None,
    }
    if model["severity"] is None:
        return gather_evidence(FREQUENCIES[model["frequency"]], model["counts"], **arguments)
    arguments |= {key: model[key] for key in ("threshold", "counts", "frequency")}
    arguments["scenarios"] = [Scenario(**item) for item in model["scenarios"]]
    arguments["external"] = []
    for i, options in enumerate(model["external"]):
        amounts, extra = _unpack_columns(f"external_{i}", arrays)
        arguments["external"].append(External(amounts, **options | extra))
    amounts, extra = _unpack_columns("losses", arrays)
    arguments |= extra | {"lowest": model["threshold"]}
    evidence = gather_evidence(SEVERITIES[model["severity"]], amounts, **arguments)
    below = validate_integer("below_threshold", model["below_threshold"])
    return replace(evidence, below_threshold=below)
