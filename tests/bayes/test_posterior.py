"""A posterior's summaries and file, and the input that `sample_posterior` rejects."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes.mcmc import convergence
from support.posteriors import DANISH, assert_same_draws, raises_input_error

FIXTURE = Path(__file__).parents[1] / "fixtures/posterior_format_1.npz"
FLAT = bayes.FlatPrior()
LOSSES = np.random.default_rng(1).lognormal(2, 1, 40)


def simulate_chains(kind):
    rng = np.random.default_rng(2)
    noise = rng.standard_normal((4, 1001 if kind == "odd" else 1000))
    phi = {"slow": 0.98, "antithetic": -0.5}.get(kind, 0.5)
    draws = signal.lfilter([1], [1, -phi], noise)
    return {
        "ties": np.repeat(draws[:, :250], 4, axis=1),
        "shifted": draws + np.arange(4)[:, None],
        "wider": draws * np.array([[1], [1], [1], [3]]),
        "heavy": np.exp(3 * draws),
    }.get(kind, draws)


@pytest.mark.parametrize(
    "kind", ["plain", "odd", "slow", "antithetic", "ties", "shifted", "wider", "heavy"]
)
def test_diagnostics_agree_with_arviz(kind):
    arviz = pytest.importorskip("arviz")
    draws = simulate_chains(kind)
    actual = convergence.diagnose_convergence(draws)
    assert actual.r_hat == pytest.approx(arviz.rhat(draws), rel=1e-9)
    assert actual.ess_bulk == pytest.approx(arviz.ess(draws, method="bulk"), rel=1e-6)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert actual.ess_tail == pytest.approx(tail, rel=1e-2 if kind == "odd" else 1e-6)
    assert convergence.estimate_mcse(draws) == pytest.approx(arviz.mcse(draws), rel=1e-6)


def test_autocorrelation_matches_ar1_process():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((4, 20_000)))
    for lags in (5, 100):
        actual = convergence.compute_autocorrelation(draws, lags)
        np.testing.assert_allclose(actual, 0.8 ** np.arange(lags + 1), atol=0.03)


@pytest.fixture(scope="module")
def tail():
    return op.sample_posterior(op.GPD, DANISH, threshold=20, years=11, draws=1000, rng=1)


def test_to_arviz_preserves_draws_and_ess(tail):
    arviz = pytest.importorskip("arviz")
    data = tail.to_arviz()
    np.testing.assert_array_equal(data.posterior["xi"], tail.draws["xi"])
    assert float(arviz.ess(data)["xi"]) == pytest.approx(tail.summary["xi"].ess_bulk)


def test_posterior_summaries_match_draws(tail):
    xi, scale = tail.draws["xi"], tail.draws["scale"]
    assert tail.infinite_mean_probability == np.mean(xi >= 1) > 0.05
    assert tail.severity == op.GPD(xi.mean(), scale.mean(), 20)
    assert tail.frequency == op.Poisson(tail.draws["rate"].mean())
    assert tail.interval("xi", 0.5) == pytest.approx(np.quantile(xi, [0.25, 0.75]))
    assert repr(tail).startswith("Posterior of poisson and gpd: 4 × 1,000 draws, independence")
    assert "<td>scale</td>" in tail._repr_html_()
    with pytest.raises(ValueError, match="read-only"):
        xi[0, 0] = 1
    with raises_input_error("did you mean 'scale'"):
        tail.interval("scal")


def test_information_criteria_match_definitions(tail):
    def compute_logs(xi, scale, rate):
        losses = stats.genpareto.logpdf(DANISH[DANISH > 20, None], xi, 20, scale)
        return np.vstack([losses, stats.poisson.logpmf(36, 11 * rate)])

    logs = compute_logs(*(draws.ravel() for draws in tail.draws.values()))
    plug_in = -2 * compute_logs(*(draws.mean() for draws in tail.draws.values())).sum()
    penalty = -2 * logs.sum(axis=0).mean() - plug_in
    assert tail.dic().effective_parameters == pytest.approx(penalty)
    assert tail.dic().value == pytest.approx(plug_in + 2 * penalty)
    lppd = np.log(np.exp(logs).mean(axis=1)).sum()
    assert tail.waic().value == pytest.approx(-2 * (lppd - logs.var(axis=1).sum()))


@pytest.mark.parametrize("family", ["weibull", "gamma", "log-gamma", "pareto"])
def test_information_criteria_prefer_the_true_family(family):
    losses = op.Truncated(op.Lognormal(2, 0.9), 2).sample(1500, rng=1)
    with op._errors.capture_warnings():
        true, other = (
            op.sample_posterior(name, losses, threshold=2, draws=200, chains=1, warmup=50, rng=1)
            for name in ("lognormal", family)
        )
    assert true.dic().effective_parameters == pytest.approx(2, abs=0.7)
    assert true.waic().value < other.waic().value < np.inf


def test_convergence_warning_propagates_to_simulation():
    with pytest.warns(op.OpriskWarning, match=r"not converged for mu \(R-hat"):
        stuck = op.sample_posterior(op.Lognormal, LOSSES, method=bayes.MH(step=1e-4), rng=1)
    with pytest.warns(op.OpriskWarning, match="not converged"):
        result = op.simulate(op.Cell("cell", op.Poisson(1), stuck), years=1000, rng=1)
    assert any("not converged" in text for text in result.warnings)


def test_atypical_posterior_means_warn():
    ridge = op.sample_posterior(op.Weibull, DANISH, threshold=1, draws=1000, rng=1)
    with pytest.warns(op.OpriskWarning, match="plug-in figures mislead"):
        op.Cell("cell", op.Poisson(1), ridge).plug_in()


def sample_full_posterior():
    """A posterior that uses every field of the file format."""
    return op.sample_posterior(
        op.GPD,
        LOSSES,
        threshold=2,
        splice_at=10,
        body=op.Lognormal(2, 1),
        counts=[9, 12, 11, 6],
        frequency=op.NegativeBinomial,
        external=bayes.External([9, 12, 15, 40], threshold=8, weight=0.5, scale=1.5, exposure=2),
        scenarios=bayes.Scenario(100, 20),
        prior={"xi": bayes.NormalPrior(0.3, 0.2)},
        fixed={"size": 8},
        bounds={"xi": (None, 0.9)},
        draws=100,
        chains=2,
        rng=1,
    )


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@pytest.mark.parametrize(
    "make",
    [
        sample_full_posterior,
        lambda: op.sample_posterior(op.Poisson, [1, 2], draws=10),
        lambda: op.sample_posterior(op.LogGamma, LOSSES + 1, years=2, draws=10),
        lambda: op.sample_posterior(
            op.Lognormal, LOSSES, prior={"variance": bayes.InverseGammaPrior(1, 1)}, draws=10
        ),
        lambda: op.sample_posterior(lambda x: -x @ x, start={"a/b": 0}, draws=10, warmup=0),
    ],
)
def test_save_and_load_round_trip(make, tmp_path):
    posterior = make()
    posterior.save(tmp_path / "saved")
    loaded = op.Posterior.load(tmp_path / "saved")
    assert_same_draws(posterior, loaded)
    for name in ("warnings", "method", "left_out", "severity", "frequency"):
        assert getattr(loaded, name) == getattr(posterior, name)
    assert repr(loaded) == repr(posterior)


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_format_1_file_loads_and_updates():
    stored = op.Posterior.load(FIXTURE)
    assert list(stored.draws) == ["xi", "scale", "mean", "tail_weight"]
    assert stored.severity.body == op.Truncated(op.Lognormal(2, 1), 2)
    updated = (
        bayes.update_posterior(posterior, [3, 30], years=1, draws=50, rng=1)
        for posterior in (stored, sample_full_posterior())
    )
    assert_same_draws(*updated)


def test_load_rejects_invalid_files(tmp_path):
    arrays = dict(np.load(FIXTURE))
    header = json.loads(arrays["header"].tobytes()) | {"format": 2}
    later = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "later.npz", **arrays | {"header": later})
    np.savez(tmp_path / "pickled.npz", **arrays | {"draws": np.array([{}], object)})
    np.savez(tmp_path / "negative.npz", **arrays | {"draws": -arrays["draws"]})
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "cut.npz").write_bytes(FIXTURE.read_bytes()[:3000])
    messages = {"later": "has format 2", "absent": "No such file", "negative": "must be above 0"}
    for name in ("later", "pickled", "negative", "other", "cut", "absent"):
        kind = "file-access" if name == "absent" else "bad-input"
        with raises_input_error(messages.get(name, "not a saved posterior"), kind):
            op.Posterior.load(tmp_path / f"{name}.npz")


@pytest.mark.parametrize(
    ("family", "data", "options", "message"),
    [
        (op.Lognormal, LOSSES, {"start": {"sigma": -1}}, "sigma = -1, lies outside the support"),
        (op.GPD, LOSSES, {"start": {"xi": -0.4, "scale": 1}}, "outside the support"),
        (op.Lognormal, [1, np.nan], {}, r"losses\[1\] is nan"),
        (op.Lognormal, [0, 1, 2], {}, "1 of the internal losses are 0"),
        (op.LogGamma, DANISH, {}, "11 of the internal losses are not above the log-gamma's min"),
        (op.Poisson, [1.5], {}, "a count is a whole number"),
        (op.Poisson, [1], {"threshold": 1}, "threshold requires a severity"),
        (op.Pareto, LOSSES, {}, "needs a threshold"),
        (op.Lognormal(0, 1), LOSSES, {}, "takes a class"),
        (op.Lognormal, LOSSES, {"method": "mhsa"}, "did you mean 'mh-sa'"),
        (op.Lognormal, LOSSES, {"method": bayes.MH(step={"mu": 1})}, "no value for sigma"),
        (op.Lognormal, LOSSES, {"draws": 0}, "draws must be at least 4"),
        (op.Lognormal, LOSSES, {"prior": {"sigm": FLAT}}, "did you mean 'sigma'"),
        (op.Lognormal, LOSSES, {"prior": {"mu": stats.norm()}}, "such as bayes.GammaPrior"),
        (op.Lognormal, LOSSES, {"prior": {"sigma": bayes.UniformPrior(-2, -1)}}, "by its prior"),
        (op.Lognormal, LOSSES, {"fixed": {"sigma": 0}}, "fixed sigma must be above 0"),
        (op.Lognormal, LOSSES, {"fixed": {"mu": 0, "sigma": 1}}, "nothing to sample"),
        (op.GPD, LOSSES, {"fixed": {"xi": -0.4}, "bounds": {"scale": (0, 1)}}, "no values of"),
        (op.Lognormal, LOSSES, {"years": 5, "frequency": op.NegativeBinomial}, "give counts"),
        (op.Lognormal, LOSSES, {"splice_at": 10}, "tail of a splice is a GPD"),
        (op.GPD, LOSSES, {"splice_at": 0.01}, "has no body"),
        (op.Lognormal, LOSSES, {"cascade": "kde"}, "needs external losses or scenarios"),
    ],
)
def test_sample_posterior_rejects_invalid_arguments(family, data, options, message):
    with raises_input_error(message):
        op.sample_posterior(family, data, **{"rng": 1} | options)


TOO_FEW, IMPROPER = "too-few-data", "improper-posterior"
FLAT_PRIORS = {"prior": {"mu": FLAT, "sigma": FLAT}}
CENSORED = {"threshold": 1, "external": bayes.External([5], censored_at=1, exposure=1)}


@pytest.mark.parametrize(
    ("family", "data", "options", "kind", "message"),
    [
        (op.Lognormal, [5], {}, TOO_FEW, "inform mu .*improper"),
        (op.Weibull, [5, 5, 5], {}, TOO_FEW, "3 losses .* inform shape"),
        (op.Lognormal, LOSSES, {"threshold": 1e9}, TOO_FEW, "0 losses from 1,000,000,000 up"),
        (op.Pareto, [2, 3, 4], {"threshold": 1, "censored_at": 2}, TOO_FEW, "0 losses from 1 up"),
        (op.Lognormal, [2, 3], FLAT_PRIORS, IMPROPER, "prior on mu"),
        (op.Lognormal, LOSSES, {"threshold": 2} | FLAT_PRIORS, IMPROPER, "prior on mu"),
        (op.NegativeBinomial, [1, 5, 2], {"prior": {"size": FLAT}}, IMPROPER, "prior on size"),
        (op.Lognormal, LOSSES, {"frequency": op.Poisson}, IMPROPER, "informs rate"),
        (op.Lognormal, [1, 1, 1], {"fixed": {"mu": 0}}, IMPROPER, "posterior of sigma"),
        (op.Poisson, [], {}, IMPROPER, "informs rate"),
        (op.Mixture, LOSSES, {}, "unsupported", "family 'mixture'"),
        ("lognormel", LOSSES, {}, "unsupported", "did you mean 'lognormal'"),
        (op.Pareto, [2, 3, 4], CENSORED, "unsupported", "leave out exposure"),
        (op.Lognormal, LOSSES, {"draws": 10**12}, "too-large", "draws .* GiB; the limit is"),
    ],
)
def test_sample_posterior_rejects_infeasible_model(family, data, options, kind, message):
    with raises_input_error(message, kind):
        op.sample_posterior(family, data, **{"rng": 1} | options)


@pytest.mark.parametrize(
    ("family", "data", "options", "kind", "message"),
    [
        (op.Weibull, LOSSES, {"threshold": 2, "prior": {"shape": FLAT}}, IMPROPER, "on shape"),
        (op.GPD, [*LOSSES + 2, *[2] * 9], {"threshold": 2}, IMPROPER, "9 losses equal"),
        (op.GPD, LOSSES, {"threshold": 5, "counts": [20, 20]}, "count-mismatch", "counts include"),
        (op.GPD, LOSSES, {"external": bayes.External([1], threshold=5)}, "left-out", "below 5"),
        (op.Poisson, [3], {"draws": 50}, "convergence", "200 draws"),
    ],
)
def test_sample_posterior_emits_diagnostics(family, data, options, kind, message):
    with pytest.warns(op.OpriskWarning, match=message):
        posterior = op.sample_posterior(family, data, **{"rng": 1, "draws": 1000} | options)
    assert any(text.kind == kind and message in text for text in posterior.warnings)
