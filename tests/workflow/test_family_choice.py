"""The proposal of `oprisk fit`, and its confidence interval. The loss files are synthetic."""

import json
from pathlib import Path

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.uncertainty.closed_form import _approximate, closed_form_var
from oprisk_fast.cli import main
from oprisk_fast.files import fit_losses
from oprisk_fast.fitting import rank
from oprisk_fast.fitting.ranking import DEFAULT_FAMILIES
from oprisk_fast.workflow.annual_var import compute_annual_var
from oprisk_fast.workflow.family_choice import to_severity_keys
from support.synthetic import draw, inflated

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

FILES = Path(__file__).parents[1] / "fixtures" / "family_choice"


def get_kinds(result):
    return {w.kind for w in result.warnings}


def compute_exact_var(frequency, severity, level=0.999):
    result = op.simulate(op.Cell("a", frequency, severity), method="fft")
    return result.gross.value_at_risk(level).value


def test_interval_covers_true_var_of_light_tailed_sample(model):
    """Poisson(50) and Lognormal(2, 2.2) from 10 up have the VaR 102,605."""
    findings = fit_losses(FILES / "light_looking.csv", threshold=10, resamples=0)
    annual, lowest_aic = findings.annual, findings.ranking.best
    assert lowest_aic.name == "inverse-gaussian"
    assert annual.each[lowest_aic].high < 102_605 / 3
    assert annual.low < annual.each[lowest_aic].value < 102_605 < annual.high
    assert abs(np.log(annual.proposed / 102_605)) < 0.9
    assert "model-choice" in get_kinds(findings)
    assert "tail-mismatch" not in get_kinds(findings)
    assert sum(c.weight for c in findings.ranking.by_weight) == pytest.approx(1)
    run = model(findings.block).run(method="fft", uncertainty=False)
    assert annual.proposed == pytest.approx(run.result.gross.value_at_risk(0.999).value, rel=2e-3)
    assert "95% range" in repr(findings)


def test_family_fitting_only_body_is_not_proposed():
    losses = op.files.read_losses(FILES / "soft_threshold.csv").amounts
    ranking = rank(losses, families=["log-gamma", "gpd", "spliced"], resamples=0, rng=0)
    assert (ranking.best.name, ranking.best.weight) == ("log-gamma", 0)
    assert ranking.proposed in ranking.splices
    assert 0.5 < ranking.proposed.quantile / ranking.tail.quantile < 2
    assert any("log-gamma has the lowest AIC, but" in w for w in ranking.warnings)


def test_requested_family_with_tail_mismatch_warns():
    options = {"families": "log-gamma", "splice_at": "90%", "resamples": 0}
    findings = fit_losses(FILES / "soft_threshold.csv", threshold=0, **options)
    assert findings.ranking.proposed.name == "log-gamma"
    assert "tail-mismatch" in get_kinds(findings)
    tail = findings.annual.each[findings.ranking.tail]
    assert findings.annual.low < tail.value < findings.annual.proposed / 10
    assert findings.annual.high < findings.annual.proposed / 5
    assert any(w.kind == "model-choice" and "above the 95% range" in w for w in findings.warnings)


@pytest.mark.parametrize(
    ("frequency", "severity", "level"),
    [
        (op.Poisson(50), op.Truncated(op.Lognormal(2, 2.2), 10), 0.999),
        (op.Poisson(20), op.GPD(1.2, 1), 0.999),
        (op.Poisson(0.5), op.Weibull(0.5, 1), 0.99),
        (op.Poisson(30), op.Lognormal(0, 1.2), 0.999),
        (op.NegativeBinomial(mean=200, size=10), op.Gamma(0.8, 1), 0.999),
    ],
)
def test_closed_form_approximates_exact_var(frequency, severity, level):
    actual = _approximate(frequency, severity, level, 1)[0]
    assert actual == pytest.approx(compute_exact_var(frequency, severity, level), rel=0.08)


@pytest.mark.full_ranges
def test_family_interval_matches_parameter_uncertainty():
    severity = op.fit(op.GPD, draw(op.GPD(0.4, 5), 300, 1))
    frequency = op.fit(op.Poisson, [300], years=10)
    actual = closed_form_var(frequency, severity, 0.999, 2000, np.random.default_rng(1))
    result = op.simulate(op.Cell("a", frequency, severity), method="fft")
    simulated = op.capital.parameter_uncertainty(result, rng=1).value_at_risk(0.999)
    # Four standard errors of the 2.5% and 97.5% points of 400 draws, whose logarithms spread so.
    tolerance = 4 * 0.134 * np.log(actual.replicates).std()
    ratios = np.quantile(actual.replicates, [0.025, 0.975]) / [simulated.low, simulated.high]
    assert np.abs(np.log(ratios)).max() < tolerance


def test_every_proposable_family_has_posterior(model, tmp_path):
    """With thresholds that differ and with censoring, which a g-and-h's letter values refuse."""
    inflated(op.Poisson(16), op.Lognormal(8, 1.5), 1000, 50_000, years=8, seed=1).write(
        file := tmp_path / "events.csv"
    )
    options = {"threshold": 1000, "censored_at": 50_000, "index": {"rate": 0.05, "to": 2008}}
    findings = fit_losses(file, families=["lognormal", "spliced"], resamples=0, **options)
    ranking, head = findings.ranking, findings.block[: findings.block.index("severity")]
    assert ranking.best.fit.censored
    assert findings.annual.low < findings.annual.proposed < findings.annual.high
    severities = [to_severity_keys(c.fit) for c in (*ranking.candidates, ranking.splices[0])]
    others = sorted({*DEFAULT_FAMILIES} - {"lognormal", "spliced", "g-and-h"})
    severities += [{"family": name} for name in others]
    for keys in severities:
        table = ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
        bayes = 'estimate = "bayes"\nsampler = { draws = 100, chains = 1 }'
        (cell,) = model(f"{head}severity = {{ {table} }}\n{bayes}").cells()
        assert cell.predictive


def test_proposal_without_posterior_warns():
    losses = draw(op.Mixture([op.Lognormal(0, 0.3), op.Lognormal(3, 0.5)], [0.5, 0.5]), 120, 1)
    ranking = rank(losses, families=["mixture", "lognormal"], resamples=0)
    assert ranking.proposed.name == "mixture"
    assert "unsupported" in get_kinds(ranking)
    annual = compute_annual_var(ranking, lambda _: op.fit(op.Poisson, [120], years=10), 0)
    assert np.isnan([annual.low, annual.high]).all()


def test_annual_var_is_none_without_period(tmp_path, capsys):
    (file := tmp_path / "bare.csv").write_text("\n".join(map(str, ["loss", *range(5, 45)])))
    findings = fit_losses(file, families="gamma", resamples=0)
    assert findings.annual is findings.to_dict()["annual"] is None
    assert main(["fit", str(file), "--families", "gamma", "--resamples", "0"]) == 0
    assert "no annual VaR, as the period is unknown. Give --years" in capsys.readouterr().out
    assert fit_losses(file, families="gamma", resamples=0, years=np.int64(4)).annual.low > 0


def test_fit_command_matches_python_api(capsys):
    file, flags = FILES / "light_looking.csv", "--threshold 10 --families gpd,weibull --resamples 0"
    assert main(["fit", str(file), *flags.split(), "--level", "0.99", "--json", "-"]) == 0
    printed = json.loads(capsys.readouterr().out)
    findings = fit_losses(file, threshold=10, families=["gpd", "weibull"], resamples=0, level=0.99)
    assert printed == findings.to_dict()
    expected = compute_exact_var(
        findings.frequency.distribution, findings.ranking.proposed.fit.distribution, 0.99
    )
    assert printed["annual"]["proposed"] == pytest.approx(expected, rel=2e-3)
    assert printed["annual"]["level"] == 0.99
