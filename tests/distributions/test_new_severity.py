"""Follows the recipe of docs/architecture.md in a copy of the package."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op

ROOT = Path(__file__).parents[2]
MANUAL_SECTION = (ROOT / "docs/architecture.md").read_text().split("## Adding a severity")[1]
CLASS, KERNEL = re.findall(r"```\w+\n(.*?)```", MANUAL_SECTION, re.DOTALL)[:2]
LOSSES = stats.lomax(3, scale=20).rvs(400, random_state=1)
SCRIPT = f"""
import json, oprisk_fast as op
from oprisk_fast.distributions import Lomax
from oprisk_fast.files import load_model

losses = {LOSSES.tolist()}
posterior = op.sample_posterior(Lomax, losses, threshold=1, draws=400, rng=1)
predicted = op.simulate(op.Cell("a", op.Poisson(1), posterior), years=50_000, rng=1)
stated = load_model("model.toml").run(years=200_000, seed=1).result
print(json.dumps({{
    "fit": op.fit(Lomax, losses).parameters,
    "alpha": [posterior.summary["alpha"].mean, posterior.summary["alpha"].sd],
    "predicted": predicted.gross.value_at_risk(0.9).value,
    "var": [*vars(stated.gross.value_at_risk(0.99)).values()],
    "kernel": Lomax(3, 20)._build_spec().kind,
}}))
"""
MODEL = """
[[cell]]
name = "a"
frequency = { family = "poisson", rate = 5 }
severity = { family = "lomax", alpha = 3, scale = 20 }
"""


def add_kernel(directory):
    shutil.copytree(ROOT / "src", directory / "src")
    source = directory / "src/oprisk_fast/_kernels/families.pyx"
    source.write_text(f"{source.read_text()}\n\n{KERNEL}")
    (built,) = directory.glob("oprisk_fast/_kernels/families.*.so")
    translate = [sys.executable, "-m", "cython", "-3", "-X", "cdivision=True", "-I", "src", source]
    headers = f"-I{sysconfig.get_path('include')}"
    for command in (
        translate,
        ["cc", "-shared", "-fPIC", headers, source.with_suffix(".c"), "-o", built],
    ):
        subprocess.run(command, cwd=directory, check=True)


def integrate_posterior_alpha():
    recorded = LOSSES[LOSSES >= 1]
    alpha, scale = np.meshgrid(np.geomspace(1, 40, 150), np.geomspace(4, 400, 150))
    log = stats.lomax.logpdf(recorded[:, None, None], alpha, scale=scale).sum(axis=0)
    log -= len(recorded) * stats.lomax.logsf(1, alpha, scale=scale)
    log += stats.norm.logpdf(np.log(alpha), 0.5, 1)
    log += stats.norm.logpdf(np.log(scale), np.log(np.median(recorded)), 3)
    return np.average(alpha, weights=np.exp(log - log.max()))


@pytest.mark.parametrize("kernel", ["table", "lomax"])
def test_new_severity_is_fitted_sampled_and_simulated(tmp_path, kernel):
    package = shutil.copytree(Path(op.__file__).parent, tmp_path / "oprisk_fast")
    compiled = '    _code = "lomax"\n' * (kernel == "lomax")
    (package / "distributions/severities/lomax.py").write_text(f"{CLASS}\n{compiled}")
    exports = package / "distributions/__init__.py"
    text = exports.read_text().replace("\n)  # fmt: skip", " Lomax,\n)", 1)
    exports.write_text(f"from .severities.lomax import Lomax\n{text}")
    if compiled:
        add_kernel(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    output = json.loads(
        subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment)
    )

    assert output["kernel"] == kernel
    alpha, _, scale = stats.lomax.fit(LOSSES, floc=0)
    assert output["fit"] == pytest.approx({"alpha": alpha, "scale": scale}, rel=1e-3)
    mean, sd = output["alpha"]
    assert mean == pytest.approx(integrate_posterior_alpha(), abs=4 * sd / 400**0.5)
    # A Lomax is a GPD by another name.
    exact = op.simulate(op.Cell("a", op.Poisson(5), op.GPD(1 / 3, 20 / 3)), method="fft")
    value, se, *_ = output["var"]
    assert value == pytest.approx(exact.gross.value_at_risk(0.99).value, abs=4 * se)
    fitted_cell = op.Cell("a", op.Poisson(1), op.Truncated(op.GPD(1 / alpha, scale / alpha), low=1))
    plug_in = op.simulate(fitted_cell, method="fft").gross.value_at_risk(0.9).value
    assert output["predicted"] == pytest.approx(plug_in, rel=0.05)


def test_unknown_kernel_code_raises(monkeypatch):
    monkeypatch.setattr(op.Weibull, "_code", "weibul")
    with pytest.raises(KeyError, match="weibul"):
        op.Weibull(2, 1).sample(1)
    with pytest.raises(KeyError, match="weibul"):
        op.sample_posterior(op.Weibull, LOSSES, rng=1)
