"""The result of `oprisk fit --by` for each group of a loss file, and its `[[group]]` block."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import Diagnostic, add_error_context, prefix_warnings
from .._html import escape_controls
from .._version import __version__
from ..lossfile.losses import Losses
from ..lossfile.questions import Question, format_toml, refuse_questions
from ..lossfile.reader import LossReader
from ..lossfile.reader_options import Usage, to_arguments
from ..modelfile.schema import GroupTable, check_cell_count
from .family_choice import (
    FORMAT,
    Findings,
    FitSettings,
    filter_warnings,
    format_accept_line,
    list_inputs,
    propose_model,
    to_severity_keys,
)
from .inspection import summarize_losses
from .result_file import serialize_diagnostics, to_json_types

MIN_LOSS_COUNT: int = GroupTable.model_fields["min_losses"].default
_ALL_GROUPS = "all groups"
_POISSON = {"family": "poisson"}


@dataclass(frozen=True, eq=False)
class GroupFit:
    """One combination of labels. `findings` is None below `MIN_LOSS_COUNT` losses."""

    labels: dict[str, str]
    losses: Losses
    findings: Findings | None

    @property
    def name(self) -> str:
        return " / ".join(self.labels.values())


@dataclass(frozen=True, eq=False)
class GroupFindings:
    """`losses` are those of all the groups. `pooled` is their fit, if some group borrows it."""

    losses: Losses
    keys: dict[str, Any]
    seed: int
    groups: list[GroupFit]
    pooled: Findings | None

    @property
    def rows(self) -> list[tuple[str, Losses, Findings | None]]:
        """Each group's name, losses and findings, followed by the pooled fit if there is one."""
        rows = [(group.name, group.losses, group.findings) for group in self.groups]
        return rows + [(_ALL_GROUPS, self.losses, self.pooled)] * (self.pooled is not None)

    @property
    def warnings(self) -> list[Diagnostic]:
        """The loss file's diagnostics, followed by each proposal's."""
        diagnostics = list(self.losses.warnings)
        diagnostics += (
            w for group in self.groups for w in group.losses.warnings if w.accepted or w.cell
        )
        for name, losses, findings in self.rows:
            for diagnostic in filter_warnings(findings, len(self.groups)) if findings else ():
                if diagnostic in losses.warnings:
                    continue
                # Missing dates affect every group, so that warning is reported once.
                cell = None if findings is self.pooled else name
                prefix = f"{name}: " if cell is None else f"cell {name!r}: "
                diagnostics += (
                    [diagnostic]
                    if diagnostic.kind == "period"
                    else prefix_warnings(prefix, [diagnostic], cell)
                )
        return list(dict.fromkeys(diagnostics))

    @property
    def block(self) -> str:
        """A `[[group]]` with the commonest families, and an override for each other group."""
        pairs = [(group, _get_families(group.findings)) for group in self.groups if group.findings]
        commonest = Counter(format_toml(keys["severity"]) for _, keys in pairs).most_common(1)
        severity = (
            format_toml(_get_families(self.pooled)["severity"]) if self.pooled else commonest[0][0]
        )
        shared = {"frequency": format_toml(_POISSON), "severity": severity}
        lines = [
            "[[group]]",
            f"by = {format_toml(list(self.groups[0].labels))}",
            f"losses = {format_toml(self.keys)}"
            + ("" if self.losses.period else "  # add: years = ..."),
            *(f"{key} = {value}" for key, value in shared.items()),
            *['few_losses = "borrow"'] * (self.pooled is not None),
            *format_accept_line(self.warnings),
        ]
        for group, keys in pairs:
            if overrides := [
                f"{k} = {format_toml(v)}" for k, v in keys.items() if format_toml(v) != shared[k]
            ]:
                lines += [
                    "",
                    "[[group.override]]",
                    f"where = {format_toml(group.labels)}",
                    *overrides,
                ]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        groups = [
            {"name": group.name, "labels": group.labels, "losses": summarize_losses(group.losses)}
            | {"fit": group.findings and group.findings.to_dict()}
            for group in self.groups
        ]
        document = {
            "format": FORMAT,
            "version": __version__,
            "seed": self.seed,
            "warnings": self.warnings,
            "diagnostics": serialize_diagnostics(self.warnings),
            "inputs": list_inputs(self.losses),
            "losses": summarize_losses(self.losses),
            "groups": groups,
            "pooled": self.pooled and self.pooled.to_dict(),
            "model_block": self.block,
        }
        return to_json_types(document)


def _get_families(findings: Findings) -> dict[str, dict[str, Any]]:
    frequency = {"family": findings.frequency.family} if findings.frequency else _POISSON
    return {"frequency": frequency, "severity": to_severity_keys(findings.ranking.proposed.fit)}


def fit_groups(
    reader: LossReader,
    all_losses: Losses,
    keys: dict[str, Any],
    by: Sequence[str],
    accept: Sequence[str],
    settings: FitSettings,
) -> GroupFindings:
    """Fit each combination of labels in `by`. `keys` is the table that selected `all_losses`."""
    combinations, groups = reader.find_groups(keys["file"], to_arguments(keys), by), []
    check_cell_count(len(combinations))
    questions: list[Question] = []
    for values in combinations:
        labels = dict(zip(by, values, strict=True))
        table = keys | {"where": keys.get("where", {}) | labels}
        usage = Usage(cell=" / ".join(values), test_count=len(combinations))
        review = reader.review(keys["file"], to_arguments(table), usage, accept)
        questions += review.questions
        if review.losses is None and not review.questions:
            raise review.error or AssertionError
        groups.append((labels, table, review.losses))
    refuse_questions(questions)
    fits = []
    for labels, table, losses in groups:
        assert losses is not None
        name = " / ".join(labels.values())
        with add_error_context(f"cell {name!r}", name):
            can_fit = len(losses) >= MIN_LOSS_COUNT
            findings = (
                propose_model(losses, table, settings, escape_controls(name)) if can_fit else None
            )
        fits.append(GroupFit(labels, losses, findings))
    pooled = None
    if not all(group.findings for group in fits):
        pooled = propose_model(all_losses, keys, settings, _ALL_GROUPS, shared=True)
    return GroupFindings(all_losses, keys, settings.seed, fits, pooled)
