"""Open questions about an input, each with the setting that resolves it.

A question that blocks reading is raised as `AmbiguousInputError`. Any other is emitted like a
warning, so reading continues and one refusal can list them all.
"""

import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .._checks import validate_choice
from .._errors import Diagnostic, InputError, emit_warnings
from .text import quote_cell

ACCEPTABLE_KINDS = (
    "censored", "currency", "dates", "decimal-mark", "duplicate-rows", "empty-selection",
    "forgotten-threshold", "left-out", "likely-slip", "net-amounts", "period", "repeated-event",
    "status", "total-row", "trend", "unit",
)  # fmt: skip
MATERIAL_SHARE = 0.05
"""The share of the rows, of their sum or of the period from which a suspected error is refused."""

_MAX_LISTED = 3  # questions of one kind and key, in a refusal
_FILE_KEYS = {"start": "from", "end": "to"}
_AS_FLAGS = ContextVar("as_flags", default=False)


class Question(Diagnostic):
    """A suspected input error. If it is `required`, the input is refused; otherwise it warns.

    `key` is the argument of `read_losses` that resolves it, if any, and `options` are values for
    that. `answer` has the arguments of the likeliest reading, where there is one.
    """

    key: str = ""
    options: Sequence[Any] = ()
    answer: Mapping[str, Any] = {}
    required: bool = True


class AmbiguousInputError(InputError):
    """The input cannot be read until `key` is set. `likely` is its likeliest value, or None."""

    def __init__(
        self, message: str, key: str = "", options: Sequence[Any] = (), likely: Any = None
    ) -> None:
        super().__init__(message)
        self.key, self.options = key, list(options)
        self.likely = self.options[0] if likely is None and options else likely

    def to_question(self) -> Question:
        question = Question(self.kind, str(self), self.cell)
        question.key, question.options = self.key, self.options
        question.answer = {} if self.likely is None else {self.key: self.likely}
        return question


def make_choice_error(problem: str, key: str, options: Sequence[str]) -> AmbiguousInputError:
    listed = ", ".join(map(quote_cell, options[:20]))
    message = f"{problem} {listed}: set {format_key(key)} to one of them"
    return AmbiguousInputError(message, key, options[:20])


def ask_question(
    kind: str,
    text: str,
    key: str = "",
    options: Sequence[Any] = (),
    *,
    answer: Mapping[str, Any] | None = None,
    required: Any = True,
) -> None:
    """Emit a `Question`. By default its `answer` sets `key` to the first of the `options`."""
    question = Question(kind, text)
    question.key, question.options, question.required = key, list(options), bool(required)
    question.answer = answer if answer is not None else {key: options[0]} if options else {}
    emit_warnings([question])


def validate_accept(kinds: Any) -> tuple[str, ...]:
    """The value of `accept`: None, one kind or a list of kinds."""
    listed = kinds if isinstance(kinds, list | tuple | set | frozenset) else [kinds]
    known = (
        validate_choice("kind in accept", k, ACCEPTABLE_KINDS) for k in listed if k is not None
    )
    return tuple(dict.fromkeys(known))


def split_questions(
    diagnostics: Iterable[Diagnostic], accept: Collection[str]
) -> tuple[list[Question], list[Diagnostic]]:
    """The open questions, and the warnings. An accepted question is a warning marked as such."""
    questions, warnings = [], []
    for diagnostic in diagnostics:
        if not isinstance(diagnostic, Question) or not diagnostic.required:
            warnings.append(diagnostic)
        elif diagnostic.kind in accept:
            text = f"{diagnostic} (accepted: {diagnostic.kind})"
            warnings.append(Diagnostic(diagnostic.kind, text, diagnostic.cell, True))
        else:
            questions.append(diagnostic)
    return questions, warnings


def refuse_questions(questions: Sequence[Question]) -> None:
    """If there are any, raise one error that lists them, with the kind and cell of the first."""
    if not questions:
        return
    similar: dict[tuple[str, str], list[Question]] = {}
    for question in dict.fromkeys(questions):
        similar.setdefault((question.kind, question.key), []).append(question)
    lines: list[str] = []
    for group in similar.values():
        lines += group[:_MAX_LISTED]
        if len(group) > _MAX_LISTED:
            lines[-1] += f" (and {len(group) - _MAX_LISTED:,} more like it)"
    if len(lines) > 1:
        lines = ["the input leaves these questions open:", *(f"- {line}" for line in lines)]
    if kinds := sorted({kind for kind, _ in similar}.intersection(ACCEPTABLE_KINDS)):
        lines.append(f"If the input is right as it stands, set {format_setting('accept', kinds)}.")
    raise InputError("\n".join(lines), kind=questions[0].kind, cell=questions[0].cell)


def list_accepted_kinds(warnings: Iterable[Diagnostic]) -> list[str]:
    return sorted({warning.kind for warning in warnings if warning.accepted})


@contextmanager
def format_keys_as_flags() -> Iterator[None]:
    """Make messages name command-line flags instead of model-file keys."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def format_key(key: str) -> str:
    key = _FILE_KEYS.get(key, key)
    return "--" + key.replace("_", "-") if _AS_FLAGS.get() else key


def format_setting(key: str, value: Any) -> str:
    """An option with its value, as the user types it."""
    if not _AS_FLAGS.get():
        return f"{format_key(key)} = {format_toml(value)}"
    if key in ("where", "exclude"):
        lists = {name: v if isinstance(v, list) else [v] for name, v in value.items()}
        return " ".join(f"--{key} {shlex.quote(f'{n}={v}')}" for n in lists for v in lists[n])
    if isinstance(value, Mapping):
        value = value["column"] if list(value) == ["column"] else format_toml(value)
    if not isinstance(value, str):
        value = ",".join(value) if isinstance(value, list) else format_toml(value)
    flag, separator = format_key(key), "=" if value.startswith("-") else " "
    return flag if key == "negate" else f"{flag}{separator}{shlex.quote(value)}"


def format_toml(value: Any) -> str:
    """A value as a model file writes it."""
    if isinstance(value, Mapping):
        names = (key if key.isascii() and key.isidentifier() else format_toml(key) for key in value)
        pairs = zip(names, map(format_toml, value.values()), strict=True)
        return "{ " + ", ".join(f"{name} = {item}" for name, item in pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(format_toml, value)) + "]"
    if isinstance(value, str):
        escaped = value.replace("\\", "\\\\").replace('"', '\\"')
        return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'
    if isinstance(value, bool):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0")
