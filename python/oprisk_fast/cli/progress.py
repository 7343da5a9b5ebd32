"""Show the progress of a long run on standard error, and nothing for a short one."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import RenderableType

from .._html import escape_controls
from ..workflow.capital_run import Progress
from .text.terminal import create_console, print_message

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_LINES = 5.0


class _Bar(rich.progress.Progress):
    def __init__(self) -> None:
        self._visible_from = time.monotonic() + _SECONDS_BEFORE_BAR
        # A stage may contain a group's name, which must not be parsed as markup.
        description = rich.progress.TextColumn("{task.description}", markup=False)
        columns = description, *self.get_default_columns()[1:]
        super().__init__(
            *columns, console=create_console(sys.stderr), transient=True, redirect_stdout=False
        )

    def get_renderables(self) -> Iterable[RenderableType]:
        return super().get_renderables() if time.monotonic() >= self._visible_from else []


@contextmanager
def show_progress() -> Iterator[Progress]:
    """A callback that draws a bar on a terminal, and writes an occasional line to a log."""
    if not sys.stderr.isatty():
        last_log_time = time.monotonic()

        def log(stage: str, done: int, steps: int) -> None:
            nonlocal last_log_time
            if done and time.monotonic() - last_log_time >= _SECONDS_BETWEEN_LINES:
                last_log_time = time.monotonic()
                print_message(stage.lower(), f"{done / steps:.0%}")

        yield log
        return
    with _Bar() as bar:
        task = bar.add_task("Starting", total=None)

        def draw(stage: str, done: int, steps: int) -> None:
            if done == 0:
                bar.reset(task)
            bar.update(task, description=escape_controls(stage), completed=done, total=steps)

        yield draw
