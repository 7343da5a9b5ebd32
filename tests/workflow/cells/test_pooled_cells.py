"""Groups with `few_losses = "pool"`."""

import pickle

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.cli import main
from oprisk_fast.workflow.cells import groups
from support.banks import draw_losses

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

RATES = {"a / small": 15, "a / large": 15, "b / small": 15, "b / large": 15, "c / large": 0.3}
POOL = """
[[group]]
by = ["line", "event"]
losses = { file = "losses.csv", threshold = 0.5 }
frequency = { family = "poisson" }
severity = { family = "lognormal" }
few_losses = "pool"
"""
BAYES = POOL + 'estimate = "bayes"\n'


@pytest.fixture(autouse=True)
def _write_losses(tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "DRAWS", 500)
    cells = [
        op.Cell(name, op.Poisson(rate), op.Lognormal(3 if "large" in name else 1, 1))
        for name, rate in RATES.items()
    ]
    draw_losses(tmp_path / "losses.csv", cells, np.random.default_rng(1))


def format_override(keys, line="c"):
    return f'[[group.override]]\nwhere = {{ line = "{line}" }}\n{keys}\n'


def build_cells(model, text):
    return {cell.name: cell for cell in model(text).cells(seed=1)}


def test_sparse_cell_shrinks_to_label_and_stays_uncertain(model):
    insured = POOL + format_override("insurance = { limit = 50 }")
    run = model(insured + '[dependence]\ncopula = "gaussian"\ncorrelation = 0.3\n').run(
        years=20_000, seed=1
    )
    sparse, dense = (run.cells[name].severity_fit for name in ("c / large", "a / large"))
    assert sparse.n < 5
    assert abs(sparse.parameters["mu"] - 3) < 2 * sparse.se["mu"]
    assert sparse.parameters["mu"] > 2  # the mean of all the losses
    assert sparse.se["mu"] > 2 * dense.se["mu"]
    assert {cell["shared_severity"] for cell in run.to_dict()["cells"]} == {"pooled"}
    ranges = [run.uncertainty.value_at_risk(cell=name) for name in ("c / large", "a / large")]
    assert ranges[0].high / ranges[0].low > 2 * ranges[1].high / ranges[1].low
    assert run.uncertainty.value_at_risk(net=True).median < run.uncertainty.value_at_risk().median
    assert op.fitting.goodness_of_fit(pickle.loads(pickle.dumps(dense)), resamples=20, rng=1)


def test_fitted_and_bayesian_cells_share_draws(model):
    fitted, sampled = build_cells(model, POOL), build_cells(model, BAYES)
    for name, cell in sampled.items():
        assert cell.frequency is cell.severity
        assert np.array_equal(
            fitted[name]._fits[1]._draws.severity.mu, cell.severity._flatten_draws()["mu"]
        )
        count = round(10 * fitted[name].frequency.rate)
        assert cell.severity.summary["rate"].mean == pytest.approx((count + 0.5) / 10, rel=0.02)


def test_scenario_updates_pooled_prior(model):
    base = BAYES + "sampler = { draws = 400 }\n"
    scenario = format_override("scenario = { loss = 2000, once_in_years = 50 }")
    before, after = (
        build_cells(model, text)["c / large"].severity for text in (base, base + scenario)
    )
    assert after._evidence.priors == before._evidence.priors
    assert after._get_severities().sf(2000).mean() > 2 * before._get_severities().sf(2000).mean()


def test_severity_override_leaves_or_splits_pool(model):
    text = POOL + format_override('severity = { family = "gpd" }', "a")
    text += format_override('severity = { family = "pareto", alpha = 2 }')
    cells = build_cells(model, text)
    assert cells["c / large"].severity == op.Pareto(2, 0.5)
    assert {(fit.family, fit.method) for c in cells.values() if (fit := c._fits[1])} == {
        ("gpd", "hierarchical"),
        ("lognormal", "hierarchical"),
    }


@pytest.mark.parametrize(
    "text",
    [
        BAYES.replace('"poisson"', '"negative-binomial"') + "sampler = { draws = 500 }",
        BAYES.replace("0.5 }", "0.5, index = { rate = 0.05, to = 2024 }, censored_at = 40 }"),
        POOL.replace("0.5 }", "0.5, censored_at = 40 }") + "extrapolate = true",
    ],
)
def test_pooling_combines_with_other_keys(model, text):
    cell = build_cells(model, text)["a / large"].plug_in()
    assert cell.frequency.mean() == pytest.approx(15, abs=4)
    assert 0.8 < getattr(cell.severity, "severity", cell.severity).sigma < 1.25


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POOL.replace('"lognormal"', '"empirical"'), "does not cover the severity 'empirical'"),
        (
            POOL.replace('"lognormal"', '"gpd", method = "pwm"'),
            "method applies only to an unpooled",
        ),
        (BAYES + 'sampler = "gibbs"', "a pool has a sampler of its own"),
        (
            BAYES + format_override("sampler = { draws = 9 }"),
            "cell 'c / large' is sampled with its pool",
        ),
        (
            POOL + format_override('severity = { family = "gpd" }'),
            "cell 'c / large'.*no other cell",
        ),
    ],
)
def test_unsupported_pooling_is_rejected(model, text, message):
    with pytest.raises(op.InputError, match=message):
        model(text).cells()


@pytest.mark.parametrize(
    ("how", "line"),
    [("pool", "Pooled severity, in all 5 cells"), ("borrow", "Borrowed severity, in 1 of 5 cells")],
)
def test_output_header_names_shared_severities(model, how, line, capsys):
    path = model(POOL.replace('"pool"', f'"{how}"')).path
    assert main(["run", str(path), "--years=5000", "--no-uncertainty"]) == 0
    header = " ".join(capsys.readouterr().out.partition("\n\n")[0].split())
    assert line in header
    assert "c / large" in header
