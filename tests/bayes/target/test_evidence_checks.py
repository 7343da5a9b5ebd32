"""Suspicious input gets a warning or an error that names it; valid input gets none."""

import pytest

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes import External
from support.posteriors import DANISH, raises_input_error

LOSSES = op.Lognormal(2, 1.2).sample(40, rng=1)
TRUNCATED = op.Truncated(op.Lognormal(2, 1.2), 20).sample(300, rng=2)
TAIL = {"family": op.GPD, "data": DANISH, "threshold": 10}
HIGH_RATE = bayes.GammaPrior(100, rate=1)
CONFLICT = "source-conflict"


def sample(family=op.Lognormal, data=LOSSES, **options):
    return op.sample_posterior(family, data, draws=1000, warmup=100, rng=1, **options)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"counts": [5, 6]}, "count-mismatch", "counts add up to 11, but there are 40"),
        ({"scenarios": bayes.Scenario(200, 20)}, "period", "40 internal losses"),
        ({"data": LOSSES[:4]}, "default-prior", "only 4 losses"),
        ({"data": None, "external": External(LOSSES, weight=0.1)}, "default-prior", "only 4 "),
        ({"data": None, "external": External(TRUNCATED)}, "forgotten-threshold", "above 20"),
        (TAIL | {"external": External(1e6 * DANISH, threshold=1e6)}, "unit", "external scale"),
        ({"prior": {"mu": bayes.NormalPrior(15, 0.5)}}, CONFLICT, "mu between 14"),
        ({"prior": bayes.NormalInverseChi2Prior(15, 20, 20, 1)}, CONFLICT, "mu between"),
        ({"prior": {"variance": bayes.InverseGammaPrior(50, 500)}}, CONFLICT, "sigma between"),
        ({"family": op.Poisson, "data": [3, 4], "prior": HIGH_RATE}, CONFLICT, "rate between"),
        (
            {"data": [], "years": 5, "fixed": {"sigma": 1}}
            | {"prior": {"rate": HIGH_RATE, "mu": bayes.NormalPrior(0, 1)}},
            CONFLICT,
            "rate between",
        ),
    ],
)
def test_sample_posterior_warns_on_suspicious_input(options, kind, message):
    with pytest.warns(op.OpriskWarning) as caught:
        posterior = sample(**options)
    assert any(text.kind == kind and message in text for text in posterior.warnings)
    assert len(caught) == len(posterior.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"counts": [25, 15]},
        {"prior": {"mu": bayes.NormalPrior(2.5, 0.5)}},
        {"prior": {"variance": bayes.InverseGammaPrior(0.001, 0.001)}},
        TAIL | {"prior": {"scale": bayes.UniformPrior(0, 1e6)}},
        {"data": LOSSES[:4], "prior": bayes.NormalInverseChi2Prior(2, 5, 5, 1)},
        {"family": op.Poisson, "data": 109, "years": 11},
    ],
)
def test_sample_posterior_does_not_warn_on_valid_input(options):
    assert sample(**options).warnings == ()


def test_sample_posterior_rejects_calendar_years_and_binomial():
    with raises_input_error("calendar years"):
        sample(counts=[25, 15], years=[2023, 2024])
    with raises_input_error("family 'binomial': choose from", "unsupported"):
        sample(op.Binomial, [3])


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@pytest.mark.parametrize("seed", range(4))
def test_losses_at_threshold_are_reported_even_if_search_diverges(seed):
    losses = [10] * 300 + [12, 15, 40]
    try:
        outcome = op.sample_posterior(op.GPD, losses, threshold=10, method="mh", draws=9, rng=seed)
    except op.InputError as error:
        outcome = error
    assert "300 losses equal the threshold" in str(outcome)


def test_composite_severity_rejects_posterior():
    posterior = sample()
    for make in (
        lambda: op.Truncated(posterior, 20),
        lambda: op.Spliced(op.Empirical(LOSSES), posterior, 10, 0.05),
    ):
        with raises_input_error("splice_at and body"):
            make()
