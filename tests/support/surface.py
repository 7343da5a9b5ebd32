"""All that a program can rely on: names, signatures, attributes, flags and model-file keys.

Run as a script, it prints that of the installed release. `fixtures/released_api.json` holds it,
without the attributes that neither the manual nor a docstring shows.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import typing
import warnings
from pathlib import Path

import numpy as np

import oprisk_fast as op
from oprisk_fast import bayes, capital, files, fitting
from oprisk_fast.cli import main
from oprisk_fast.modelfile import dependence_keys
from oprisk_fast.modelfile.validation import make_validator

MODULES = ["", ".distributions", ".fitting", ".bayes", ".capital", ".files", ".report", ".cli"]
PROTOCOLS = {"__float__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
MODEL = Path(__file__).parents[1] / "fixtures/model_format_1.toml"
DANISH = Path(__file__).parents[2] / "examples/danish/model.toml"


def exported():
    for suffix in MODULES:
        module = importlib.import_module(f"oprisk_fast{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def returned():
    """One of each object that a public call hands back, by how it is come by."""
    losses = op.Lognormal(1, 1.5).sample(300, rng=1)
    cell = op.Cell("a", op.Poisson(2), op.Lognormal(0, 1))
    result = op.simulate(cell, years=1000, rng=1)
    posterior = op.sample_posterior(op.Lognormal, losses, years=5, draws=200, rng=1)
    ranking = fitting.rank(losses, families=["lognormal"], resamples=0)
    fit, rate = ranking.best.fit, bayes.GammaPrior(2, rate=1)
    run = files.load_model(DANISH).run(years=1000)
    (part,) = run.cells.values()
    return {
        "anneal()": bayes.anneal(np.sum, [1.0], bounds=[(0, 2)], rng=1),
        "bonus_malus()": bayes.bonus_malus(rate),
        "by_source()": bayes.by_source(posterior, rng=1),
        "credibility_premium()": bayes.credibility_premium(rate, [1, 2]),
        "cross_check()[0]": capital.cross_check(result, level=0.9)[0],
        "dispersion_test()": fitting.dispersion_test([1, 5, 2]),
        "double_bootstrap()": fitting.double_bootstrap(losses, resamples=10, rng=1),
        "fit()": fit,
        "fit_gev()": fitting.fit_gev(losses[:30]),
        "goodness_of_fit()": fitting.goodness_of_fit(fit, resamples=0),
        "hill()": fitting.hill(losses),
        "kde_prior()": bayes.kde_prior({"mu": losses}, bandwidth="silverman"),
        "load_model()": run.model,
        "rank()": ranking,
        "rank().best": ranking.best,
        "read_losses()": part.losses,
        "read_losses().period": part.losses.period,
        "ruin_probability()": capital.ruin_probability(
            cell, reserve=1, income=1, horizon=1, paths=10
        ),
        "run()": run,
        "run().cells[]": part,
        "sample_posterior()": posterior,
        "sample_posterior().dic()": posterior.dic(),
        "sample_posterior().summary[]": posterior.summary["mu"],
        "simulate()": result,
        "simulate().cells[]": result.cells["a"],
        "simulate().gross": result.gross,
        "simulate().gross.mean()": result.gross.mean(),
        "simulate(fft).gross": op.simulate(cell, method="fft").gross,
        "standardised_capital()": capital.standardised_capital(1e9),
        "update_grid()": bayes.update_grid([1, 1], likelihoods=[1, 2]),
    }


def build_analysis_objects():
    """One of each object that comes with policies, variants, a risk appetite and the commands."""
    cells = [
        op.Cell(name, op.Poisson(2), op.Lognormal(0, 1), labels={"unit": name}) for name in "ab"
    ]
    policy = op.Policy("cover", deductible=2, limit=5, premium=1)
    variants = [op.Variant("more", frequency_factor=2), op.Variant("none", policy=[])]
    options = {"policies": [policy], "variants": variants, "allocate_by": "unit"}
    result = op.simulate(cells, years=2000, level=0.9, rng=1, **options)
    allocation = result.capital_allocation(0.9, by="unit")
    assessment = op.Appetite([5, 10], [0.5, 0.1]).assess(result)
    losses = DANISH.with_name("danish_fire.csv")
    findings = files.fit_losses(losses, threshold=10, families=["gpd"], resamples=0)
    return {
        "assess()": assessment,
        "assess().points[]": assessment.points[0],
        "capital_allocation()": allocation,
        "capital_allocation().stand_alone[]": allocation.stand_alone["a"],
        "fit_losses()": findings,
        "fit_losses().annual": findings.annual,
        "inspect_losses()": files.inspect_losses(losses, threshold=10),
        "read_losses().reconciliation[]": findings.losses.reconciliation[0],
        "simulate().policies[]": result.policies["cover"],
        "simulate().programmes": result.programmes,
        "simulate().variants[]": result.variants["more"],
    }


def signature(function):
    """Each public parameter as Python prints it, with "*" before those that must be named."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name != "self" and not name.startswith("_"):
            if parameter.kind is parameter.KEYWORD_ONLY and "*" not in described:
                described.append("*")
            described.append(str(parameter.replace(annotation=parameter.empty)))
    return described


def members(thing):
    """The public attributes of a class or an object; for a method, with its signature."""
    kind = thing if isinstance(thing, type) else type(thing)
    foreign = {n for base in kind.__mro__ if base.__module__ == "builtins" for n in dir(base)}
    declared = (name for base in kind.__mro__ for name in inspect.get_annotations(base))
    found = {}
    for name in sorted({*dir(thing), *declared} - (foreign - PROTOCOLS)):
        if not name.startswith("_") or name in PROTOCOLS:
            member = getattr(kind, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            found[name] = signature(member) if is_method and name not in PROTOCOLS else None
    return found


def flags():
    def usage(*command):
        with contextlib.redirect_stdout(io.StringIO()) as text:
            main([*command, "--help"])
        return text.getvalue()

    for command in re.findall(r"^    (\w+)", usage(), re.MULTILINE):
        yield command
        for flag in re.findall(r"^  (?:-\w, )?(--[\w-]+)", usage(command), re.MULTILINE):
            yield f"{command} {flag}"


def keys(annotation, path):
    """The dotted keys under a type of the schema, and the words that a key may take."""
    if isinstance(annotation, typing.TypeAliasType):
        yield from keys(annotation.__value__, path)
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path}={word}" for word in typing.get_args(annotation))
    elif hasattr(annotation, "model_fields"):
        for name, field in annotation.model_fields.items():
            inner = f"{path}.{field.alias or name}".lstrip(".")
            yield inner
            for part in (field.annotation, *field.metadata):
                yield from keys(part, inner)
        for name, family in getattr(annotation, "_families", {}).items():
            for parameter in inspect.signature(family).parameters:
                yield f"{path}={name}.{parameter}"
    elif annotation == dependence_keys.DependenceKeys.__value__.__metadata__[0]:
        # Its validator chooses between these two.
        yield from keys(make_validator(op.Dependence), path)
        yield from keys(dependence_keys.CorrelationTable, f"{path}.correlation")
    elif inspect.isfunction(getattr(annotation, "func", None)):
        names = inspect.getclosurevars(annotation.func).nonlocals.get("parameters", ())
        yield from (f"{path}.{name}" for name in names)
    else:
        for part in typing.get_args(annotation):
            yield from keys(part, path)


def c_functions():
    header = Path(op.get_include(), "oprisk_fast.h").read_text()
    bare = " ".join(re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL).split())
    structs = {name: body for body, name in re.findall(r"struct \{(.*?)\} (\w+);", bare)}
    table = [entry.strip() for entry in structs["oprisk_table"].split(";")[:-1]]
    return [structs["oprisk_policy"].strip(), *table]


def surface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", op.OpriskWarning)
        objects = returned() | build_analysis_objects()
    api = {name: {} for name, _ in exported()}
    for name, thing in exported():
        is_exception = isinstance(thing, type) and issubclass(thing, BaseException)
        if callable(thing) and not is_exception and not inspect.isabstract(thing):
            api[name]["()"] = signature(thing)
        if isinstance(thing, type):
            api[name] |= members(thing)
    api |= {name: members(thing) for name, thing in objects.items()}
    schema = type(files.load_model(MODEL)._table)
    return {
        "python": api,
        "flags": list(flags()),
        "keys": sorted(set(keys(schema, ""))),
        "c": c_functions(),
    }


if __name__ == "__main__":
    text = json.dumps(surface(), indent=1)
    # A signature to a line.
    print(re.sub(r"\n {4}|\n {3}(?=\])", " ", text))
