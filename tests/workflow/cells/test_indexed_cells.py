"""Cells whose losses are indexed, censored, or recorded above varying thresholds."""

import json

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.cli import main
from support.synthetic import inflated

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

SEVERITY = op.Truncated(op.Lognormal(8, 2), 1000)
KEYS = "threshold = 1000, censored_at = 50000, index = { rate = 0.05, to = 2020 }"
CELL = """
[[cell]]
name = "fraud"
losses = { file = "events.csv", from = 2001, to = 2020, %s }
frequency = { family = "%s" }
severity = { family = "lognormal" }
"""


@pytest.fixture
def build(model):
    """Return a function that estimates a model's cells, without simulating."""

    def build_cells(text):
        loaded = model(text)
        return loaded._build_cells(loaded._create_context(1, 1), lambda *_: None)

    return build_cells


def is_fit_close(fit, **expected):
    return all(abs(fit.parameters[k] - value) < 3 * fit.se[k] for k, value in expected.items())


@pytest.mark.parametrize("frequency", [op.Poisson(300), op.NegativeBinomial(300, 50)], ids=repr)
def test_fitted_cell_recovers_parameters(build, tmp_path, frequency):
    data = inflated(frequency, SEVERITY, 1000, 50_000, seed=1)
    data.write(tmp_path / "events.csv")
    cell = build(CELL % (KEYS, frequency.family))["fraud"]
    assert is_fit_close(cell.severity_fit, mu=8, sigma=2)
    assert is_fit_close(cell.frequency_fit, **frequency.parameters)
    assert cell.frequency.mean() > 1.1 * data.counts.mean()
    assert "all losses from 1,000 up" in cell.notes[0]


def test_empty_years_contribute_exposure(build, tmp_path):
    data = inflated(op.Poisson(0.5), op.Pareto(1, 1000), 1000, 50_000, seed=2)
    data.write(tmp_path / "events.csv")
    assert not data.counts[-1]
    cell = build((CELL % (KEYS, "poisson")).replace('"lognormal"', '"pareto", alpha = 1'))["fraud"]
    exposure = np.sum(1000 / data.yearly_thresholds)
    assert cell.frequency.mean() == pytest.approx(data.counts.sum() / exposure)


def test_varying_thresholds_do_not_imply_over_dispersion(build, tmp_path):
    data = inflated(op.Poisson(400), op.Pareto(1, 1000), 1000, np.inf, seed=1)
    data.write(tmp_path / "events.csv", From=np.resize([1000, 4000], data.year.size))
    keys = 'amount = "Loss", threshold = { column = "From" }, index = { rate = 0.05, to = 2020 }'
    fit = build((CELL % (keys, "poisson")).replace("lognormal", "pareto"))["fraud"].frequency_fit
    assert is_fit_close(fit, rate=400)
    assert not fit.warnings


def test_borrowed_severity_uses_cell_threshold(build, tmp_path):
    data = inflated(op.Poisson(40), SEVERITY, 1000, np.inf, inflation=0, seed=1)
    small = np.arange(data.year.size) % 50 == 0
    thresholds = np.where(small, 3000, 1000)
    data.write(tmp_path / "events.csv", Unit=np.where(small, "small", "large"), From=thresholds)
    group = """
    [[group]]
    by = ["Unit"]
    few_losses = "borrow"
    min_losses = 50
    losses = { file = "events.csv", amount = "Loss", threshold = { column = "From" } }
    frequency = { family = "poisson" }
    severity = { family = "lognormal" }
    """
    cell = build(group)["small"]
    assert cell.severity.ppf(0) == pytest.approx(3000)
    assert cell.severity_fit.n == np.sum(data.amounts >= 3000)
    assert cell.frequency.mean() == pytest.approx(np.sum(data.amounts[small] >= 3000) / 20)


def test_fit_command_handles_index_and_censoring(build, tmp_path, capsys):
    inflated(op.Poisson(100), SEVERITY, 1000, 50_000, seed=1).write(tmp_path / "events.csv")
    flags = "--threshold 1000 --censored-at 50000 --index 0.05 --index-to 2020 --resamples 0"
    outputs = ["--json", str(tmp_path / "fit.json"), "--families", "lognormal,gamma,spliced"]
    assert main(["fit", str(tmp_path / "events.csv"), *flags.split(), *outputs]) == 0
    assert "all losses from 1,000 up" in " ".join(capsys.readouterr().out.split())
    document = json.loads((tmp_path / "fit.json").read_text())
    assert (document["best"], document["frequency"]["family"]) == ("lognormal", "poisson")
    assert document["thresholds"][0]["mean_excess"] is None
    cell = build(document["model_block"])["events"]
    assert cell.frequency_fit.parameters == pytest.approx(document["frequency"]["parameters"])
    assert is_fit_close(cell.frequency_fit, rate=100)


BAYES = CELL + 'estimate = "bayes"\nsampler = { draws = 400, warmup = 100 }\n'


def is_posterior_close(posterior, **expected):
    summary = posterior.summary
    return all(abs(summary[k].mean - value) < 3 * summary[k].sd for k, value in expected.items())


def test_bayesian_cell_recovers_parameters(build, tmp_path):
    inflated(op.Poisson(100), SEVERITY, 1000, 50_000, seed=1).write(tmp_path / "events.csv")
    inflated(op.Poisson(500), SEVERITY, 5000, 1e5, seed=2).write(tmp_path / "pool.csv")
    keys = KEYS.replace("1000", "5000").replace("50000", "100000")
    external = f'external = {{ file = "pool.csv", exposure = 100, {keys} }}'
    cell = build(BAYES % (KEYS, "poisson") + external)["fraud"]
    assert is_posterior_close(cell.severity, mu=8, sigma=2, rate=100)
    assert cell.severity.summary["rate"].sd < 2
    assert is_posterior_close(cell.by_source["internal"][1], mu=8, sigma=2, rate=100)
    assert not cell.severity.warnings


@pytest.mark.parametrize("frequency", [op.Poisson(300), op.NegativeBinomial(300, 50)], ids=repr)
def test_specified_severity_adjusts_yearly_exposure(build, tmp_path, frequency):
    inflated(frequency, SEVERITY, 1000, 50_000, seed=1).write(tmp_path / "events.csv")
    text = BAYES.replace('"lognormal"', '"lognormal", mu = 8, sigma = 2')
    cell = build(text % (KEYS, frequency.family))["fraud"]
    assert is_posterior_close(cell.frequency, **frequency.parameters)


def test_update_accepts_threshold_column_and_rejects_index(build, tmp_path):
    data = inflated(op.Poisson(20), SEVERITY, 1000, 50_000, inflation=0, seed=1)
    data.write(tmp_path / "events.csv", From=np.where(data.year < 15, 1000, 2000))
    text = BAYES % (
        'amount = "Loss", threshold = { column = "From" }, censored_at = 5e4',
        "poisson",
    )
    build(text.replace("2020", "2015"))["fraud"].severity.save(tmp_path / "saved.npz")
    previous = 'previous = { file = "saved.npz" }'
    updated = build(text.replace("2001", "2016") + previous)["fraud"].severity
    batch = build(text)["fraud"].severity
    for name, draws in batch.draws.items():
        np.testing.assert_allclose(updated.draws[name], draws, rtol=1e-6)
    with pytest.raises(op.InputError, match="previous cannot go with index"):
        build(BAYES % (KEYS, "poisson") + previous)


def test_bootstrap_prior_rejects_censored_source(build, tmp_path):
    inflated(op.Poisson(5), SEVERITY, 1000, 50_000, seed=1).write(tmp_path / "events.csv")
    external = 'external = { file = "events.csv", censored_at = 5e4, bootstrap = true }'
    with pytest.raises(op.InputError, match="by or bootstrap takes no censored_at"):
        build(BAYES % (KEYS, "poisson") + external)
