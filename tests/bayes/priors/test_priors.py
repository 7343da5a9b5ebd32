import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from oprisk_fast.bayes.priors import scalar
from oprisk_fast.bayes.priors.joint import KERNELS, KDEPrior, NormalInverseChi2Prior, kde_prior
from oprisk_fast.bayes.priors.registry import deserialize_prior, serialize_prior
from support.posteriors import raises_input_error

SINGLE = [
    scalar.NormalPrior(1, 2),
    scalar.LognormalPrior(0.3, 0.4),
    scalar.GammaPrior(3, scale=0.5),
    scalar.InverseGammaPrior(9, 4),
    scalar.BetaPrior(2, 5),
    scalar.UniformPrior(-1, 3),
    scalar.HistogramPrior([0, 1, 3, 4], [20, 70, 10]),
    *(KDEPrior([0, 1, 1.5], 0.3, "xi", kernel=kernel) for kernel in KERNELS),
]
JOINT = [
    NormalInverseChi2Prior(1, 3, 14, 0.8),
    KDEPrior([[0, 1], [1, 2], [2, 1]], [[0.3, 0.1], [0.1, 0.2]], ["mu", "sigma"]),
]


@pytest.mark.parametrize("prior", SINGLE + JOINT, ids=repr)
def test_density_draws_and_moments_agree(prior):
    draws = prior.sample(40_000, rng=1).reshape(40_000, -1)
    axes = [
        np.linspace(c.min() - 1, c.max() + 1, 20_001 if prior in SINGLE else 301) for c in draws.T
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    mass = np.exp(prior.logpdf(grid)).ravel() * np.prod([axis[1] - axis[0] for axis in axes])
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    mean = mass @ grid
    assert mean == pytest.approx(prior.mean(), abs=2e-3)
    assert np.sqrt(mass @ (grid - mean) ** 2) == pytest.approx(prior.std(), rel=3e-3)
    for column, values in zip(draws.T, grid.T, strict=True):
        cut = np.quantile(column, 0.2)
        step = np.ptp(values) / len(axes[0]) / column.std()
        assert mass[values <= cut].sum() == pytest.approx(0.2, abs=4 * 0.002 + 0.2 * step)


@pytest.mark.parametrize("prior", [*SINGLE, *JOINT, scalar.FlatPrior()], ids=repr)
def test_priors_round_trip_and_are_immutable(prior):
    assert deserialize_prior(json.loads(json.dumps(serialize_prior(prior)))) == prior
    assert pickle.loads(pickle.dumps(prior)) == prior
    with pytest.raises(AttributeError):
        prior.kind = "other"


def test_gamma_takes_a_named_rate_or_scale():
    assert scalar.GammaPrior(4, rate=2) == scalar.GammaPrior(4, scale=0.5)
    assert scalar.GammaPrior(4, rate=2).mean() == 2
    with pytest.raises(TypeError):
        scalar.GammaPrior(4, 2)


def test_histogram_weights_are_probabilities():
    assert scalar.HistogramPrior([0, 1, 10], [1, 1]).cdf(1) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scalar.GammaPrior(1), "rate or scale"),
        (lambda: scalar.GammaPrior(1, rate=1, scale=1), "rate or scale"),
        (lambda: scalar.NormalPrior(0, -1), "sigma must be above 0"),
        (lambda: scalar.UniformPrior(2, 1), "high must be above 2"),
        (lambda: scalar.HistogramPrior([0, 1], [1, 1]), "need 3 edges"),
        (lambda: scalar.HistogramPrior([0, 2, 1], [1, 1]), r"edges .*\[0.0, 2.0, 1.0\]"),
        (lambda: scalar.FlatPrior().sample(1), "improper"),
        (lambda: KDEPrior([[0, 1]], [[1, 2], [2, 1]], ["a", "b"]), "bandwidth .*positive definite"),
        (lambda: KDEPrior([[0, 1]], np.eye(2), ["a", "b"], kernel="triangular"), "one parameter"),
        (lambda: kde_prior({"a": [1] * 9}), "every draw of a is 1"),
        (lambda: kde_prior({"a": range(9), "b": range(9)}), "draws of a, b"),
        (lambda: kde_prior({"a": range(9)}, bandwidth="svc"), "scv"),
        (lambda: deserialize_prior({"kind": "beta", "a": 1}), "cannot be made from a"),
    ],
)
def test_priors_reject_invalid_arguments(make, message):
    with raises_input_error(message):
        make()


def test_silverman_kde_matches_scipy():
    draws = np.random.default_rng(1).multivariate_normal([0, 5], [[1, 0.6], [0.6, 2]], 200)
    actual = kde_prior({"a": draws[:, 0], "b": draws[:, 1]}, bandwidth="silverman")
    expected = stats.gaussian_kde(draws.T, "silverman")
    assert actual.logpdf(draws * 3) == pytest.approx(expected.logpdf(draws.T * 3))


def compute_mise(matrix, size, centres, covariance):
    """The mean integrated squared error of a KDE of an even mixture of normals."""
    differences = (centres[:, None] - centres).reshape(-1, centres.shape[1])

    def integrate_product(extra):
        return np.mean(stats.multivariate_normal(cov=2 * covariance + extra).pdf(differences))

    variance = np.linalg.det(4 * np.pi * matrix) ** -0.5 / size
    wide, narrow, exact = map(integrate_product, (2 * matrix, matrix, 0))
    return variance + (1 - 1 / size) * wide - 2 * narrow + exact


@pytest.mark.parametrize(
    ("centres", "covariance", "size", "silverman_fails"),
    [
        ([[0]], [[1]], 500, False),
        ([[0], [12]], [[1]], 500, True),
        ([[0, 0]], [[1, -0.09], [-0.09, 0.01]], 5000, False),
        ([[0, 0], [6, -6]], [[1, 0.7], [0.7, 1]], 700, True),
        ([[0, 0, 0]], np.eye(3), 400, False),
    ],
)
def test_scv_error_is_near_minimum(centres, covariance, size, silverman_fails):
    rng = np.random.default_rng(2)
    centres, covariance = np.array(centres, dtype=float), np.array(covariance, dtype=float)
    draws = rng.choice(centres, size) + rng.multivariate_normal(0 * centres[0], covariance, size)
    named = dict(zip("abc", draws.T, strict=False))

    def compute_error(matrix):
        return compute_mise(matrix, size, centres, covariance)

    best = optimize.minimize_scalar(lambda t: compute_error(t * covariance), bounds=(0.01, 1))
    assert compute_error(kde_prior(named).bandwidth) < 1.15 * best.fun
    silverman = kde_prior(named, bandwidth="silverman")
    assert (compute_error(silverman.bandwidth) > 2 * best.fun) == silverman_fails


def test_scv_bandwidth_scales_with_units():
    a, b = np.random.default_rng(3).gamma(3, size=(2, 200))
    units = np.diag([1e9, 1e-3])
    original, scaled = kde_prior({"a": a, "b": b}), kde_prior({"a": 1e9 * a, "b": 1e-3 * b})
    assert scaled.bandwidth == pytest.approx(units @ original.bandwidth @ units, rel=1e-5)
