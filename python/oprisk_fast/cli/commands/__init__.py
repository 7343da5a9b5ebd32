"""A module for each command, with `add_arguments` and `run`."""

__lazy_modules__ = ["oprisk_fast.cli.commands"]

from . import compare, diff, fit, info, init, inspect, run, validate

__all__ = ["compare", "diff", "fit", "info", "init", "inspect", "run", "validate"]
