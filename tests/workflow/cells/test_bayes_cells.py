"""Bayesian cells of a model file, against closed forms or the same model in Python."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.capital.model.cell import list_posteriors
from oprisk_fast.cli import main
from oprisk_fast.files import load_model
from support.refusals import assert_refused_unless_accepted

EXAMPLES = Path(__file__).parents[3] / "examples"
RNG = np.random.default_rng(1)
INTERNAL, POOL = RNG.lognormal(3, 1.2, 40).round(4), RNG.lognormal(3, 1.2, 300).round(4)
YEARS = RNG.integers(2016, 2024, 40)
KEYS = {
    "estimate": '"bayes"',
    "losses": '{ file = "own.csv", from = 2016, to = 2023 }',
    "frequency": '{ family = "poisson" }',
    "severity": '{ family = "lognormal" }',
    "sampler": "{ draws = 2000 }",
}
CUT = '{ file = "own.csv", threshold = 10, from = 2016, to = 2023 }'
SCENARIOS = "[{ loss = 100, once_in_years = 2 }, { loss = 500, once_in_years = 60 }]"
STATED = [bayes.Scenario(100, 2), bayes.Scenario(500, 60)]
EMPIRICAL = '{ family = "empirical" }'
SPLICE = '{ family = "spliced", body = "empirical", tail = "gpd", splice_at = 20 }'

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")


def write_csv(path, **columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path(path).write_text("\n".join([",".join(columns), *rows, ""]))


@pytest.fixture(autouse=True)
def _write_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_csv("own.csv", year=YEARS, amount=INTERNAL)
    write_csv("pool.csv", amount=POOL)
    write_csv("none.csv", date=[], amount=[])


def write_model(**keys):
    lines = [f"{key} = {value}" for key, value in (KEYS | keys).items() if value is not None]
    header = ["[run]", "seed = 1", "years = 20000", "levels = 0.99", "[[cell]]", 'name = "a"']
    Path("model.toml").write_text("\n".join([*header, *lines]))
    return load_model("model.toml")


def build_cell(**keys):
    return write_model(**keys).cells()[0]


def assert_mean(posterior, name, expected):
    summary = posterior.summary[name]
    assert summary.mean == pytest.approx(expected, abs=4.5 * summary.mcse)


def assert_same(actual, expected):
    assert list(actual.summary) == list(expected.summary)
    for name, item in actual.summary.items():
        other = expected.summary[name]
        assert item.mean == pytest.approx(other.mean, abs=4.5 * np.hypot(item.mcse, other.mcse))


def test_weighted_external_losses_match_closed_form():
    cell = build_cell(external='{ file = "pool.csv", weight = 0.5, scale = 1.1, exposure = 50 }')
    assert cell.frequency is cell.severity
    assert_mean(cell.severity, "mu", (np.log(INTERNAL).sum() + np.log(1.1 * POOL).sum() / 2) / 190)
    assert_mean(cell.severity, "rate", (0.5 + 40 + 150) / (8 + 25))


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        ({"losses": None, "scenario": SCENARIOS, "threshold": 10, "severity": '{family="pareto"}'},
         {"family": op.Pareto, "data": None, "years": None, "threshold": 10, "scenarios": STATED}),
        ({"losses": CUT, "scenario": SCENARIOS, "external": '{file="pool.csv", threshold=30}'},
         {"threshold": 10, "scenarios": STATED, "external": bayes.External(POOL, threshold=30)}),
        ({"scenario": SCENARIOS, "frequency": '{family="poisson", rate=5}'},
         {"scenarios": STATED, "frequency": op.Poisson(5)}),
        ({"scenario": SCENARIOS, "severity": '{family="lognormal", mu=3, sigma=1.2}'},
         {"scenarios": STATED, "fixed": {"mu": 3, "sigma": 1.2}}),
        ({"frequency": '{family="negative-binomial"}'},
         {"frequency": op.NegativeBinomial, "counts": np.bincount(YEARS - 2016)}),
        ({"severity": SPLICE, "external": '{file="pool.csv"}', "bounds": "{xi=[0, inf]}"},
         {"family": op.GPD, "splice_at": 20, "external": bayes.External(POOL),
          "bounds": {"xi": (0, None)}}),
        ({"severity": '{family="log-gamma", minimum=0.1}',
          "prior.frequency_rate": "{mean=9, cv=0.1}"},
         {"family": op.LogGamma, "fixed": {"minimum": 0.1},
          "prior": {"frequency_rate": bayes.GammaPrior(100, scale=0.09)}}),
        ({"external": '{file="pool.csv"}', "cascade": '"kde"', "kde": '{bandwidth="silverman"}'},
         {"external": bayes.External(POOL), "cascade": bayes.KDECascade(bandwidth="silverman")}),
    ],
)  # fmt: skip
def test_model_file_matches_python_api(keys, arguments):
    defaults = {"family": op.Lognormal, "data": INTERNAL, "years": 8, "draws": 2000, "rng": 2}
    actual, expected = build_cell(**keys).severity, op.sample_posterior(**defaults | arguments)
    assert actual._evidence.cascade == expected._evidence.cascade
    if "cascade" in keys:
        # The first step's noise is not in the second step's Monte Carlo error.
        assert actual._means == pytest.approx(expected._means, rel=0.01)
    else:
        assert_same(actual, expected)


@pytest.mark.parametrize(
    ("entry", "name", "prior"),
    [
        ('rate = {family="gamma", shape=4, scale=2}', "rate", bayes.GammaPrior(4, rate=0.5)),
        ("rate = {mean=1.5, cv=0.5}", "rate", bayes.GammaPrior(4, scale=0.375)),
        ("mu = {quantiles={0.5=3, 0.8413447461=4}}", "mu", bayes.NormalPrior(3, 1)),
        ('mu = {quantiles={"0.5"=3, "0.8413447461"=4}}', "mu", bayes.NormalPrior(3, 1)),
        ("variance = {mean=1, sd=1}", "variance", bayes.InverseGammaPrior(3, 2)),
        ('sigma = {family="histogram", edges=[1, 2, 3], weights=[3, 1]}', "sigma",
         bayes.HistogramPrior([1, 2, 3], [0.75, 0.25])),
        ("sigma = {ratio=7, levels=[0.5, 0.99], between=[4, 12], probability=0.8}", "sigma",
         bayes.elicit_sigma(ratio=7, levels=(0.5, 0.99), between=(4, 12), probability=0.8)),
        ('joint = {family="normal-inverse-chi2", mu=3, weight=5, df=4, scale=1}', "mu sigma",
         bayes.NormalInverseChi2Prior(3, 5, 4, 1)),
    ],
)  # fmt: skip
def test_prior_syntax_is_parsed(entry, name, prior):
    actual = build_cell(prior=f"{{ {entry} }}").severity._evidence.priors[tuple(name.split())]
    assert (actual.kind, actual._pack_numbers()) == (
        prior.kind,
        pytest.approx(prior._pack_numbers()),
    )


def test_mean_loss_prior_needs_no_data():
    prior = "{ rate = { mean = 2, sd = 1 }, mean_loss = { mean = 20, sd = 4 } }"
    cell = build_cell(losses=None, severity='{ family = "lognormal", sigma = 0.8 }', prior=prior)
    means = np.exp(cell.severity.draws["mu"] + 0.32)
    assert (means.mean(), means.std()) == pytest.approx((20, 4), abs=4 * 4 / 8000**0.5)


def test_zero_count_updates_rate():
    cell = build_cell(losses='{ file = "none.csv", years = 5 }', external='{ file = "pool.csv" }')
    assert_mean(cell.frequency, "rate", 0.5 / 5)


def test_external_only_cell_uses_external_threshold():
    external = '{ file = "pool.csv", threshold = 10, scale = 2, exposure = 30 }'
    cell = build_cell(losses=None, external=external)
    assert cell.severity.severity.low == 20
    assert_mean(cell.frequency, "rate", ((POOL >= 10).sum() + 0.5) / 30)


def test_firms_scale_exposure_with_specified_severity():
    burr = '{ family = "burr", c = 2, k = 1, scale = 20 }'
    cell = build_cell(losses='{ file = "own.csv", years = 8, firms = 4 }', severity=burr)
    assert cell.severity == op.Burr(2, 1, 20)
    assert_mean(cell.frequency, "rate", 40.5 / 32)


def test_splice_body_is_maximum_likelihood_fit():
    body = build_cell(severity=SPLICE.replace("empirical", "lognormal")).severity.severity.body
    expected = op.fit(op.Spliced, INTERNAL, body="lognormal", splice_at=20).distribution.body
    assert body.cdf(10) == pytest.approx(expected.cdf(10))


def test_sampler_settings_are_applied():
    sampler = '{ method = "mh-sa", schedule = { steps = 5 }, draws = 50, chains = 3, warmup = 9 }'
    posterior = build_cell(sampler=sampler).severity
    assert (posterior.method, posterior.draws["mu"].shape) == ("mh-sa", (3, 50))
    assert build_cell(sampler='"gibbs"').severity.method == "gibbs"


def test_external_by_gives_empirical_bayes_priors():
    sizes = [20, 50, 90, 140]
    banks = np.split(POOL * np.repeat([1, 3, 0.4, 2], sizes), np.cumsum(sizes)[:-1])
    write_csv("banks.csv", amount=np.concatenate(banks), bank=np.repeat(list("wxyz"), sizes))
    posterior = build_cell(external='{ file = "banks.csv", by = "bank", exposure = 40 }').severity
    (joint,) = bayes.empirical_severity_prior(op.Lognormal, banks).values()
    rate = bayes.empirical_rate_prior(sizes, exposures=[10] * 4)
    assert_mean(posterior, "mu", bayes.update_lognormal(joint, INTERNAL).mu)
    assert_mean(posterior, "rate", bayes.update_poisson(rate, 40, years=8).mean())


@pytest.mark.parametrize(
    ("exact", "route"),
    [
        ({"external": '{file="pool.csv", weight=0.2}'},
         {"external": '{file="pool.csv", weight=0.2, bootstrap=true}'}),
        ({"scenario": SCENARIOS}, {"scenario": SCENARIOS, "scenario_prior": "true"}),
    ],
)  # fmt: skip
def test_simulated_prior_approximates_likelihood(exact, route):
    run = write_model(**route, kde="{ points = 500 }").run()
    actual, expected = run.cells["a"].severity.summary, build_cell(**exact).severity.summary
    for name in ("mu", "sigma"):
        assert actual[name].mean == pytest.approx(expected[name].mean, abs=expected[name].sd / 2)
        assert actual[name].sd == pytest.approx(expected[name].sd, rel=0.25)
    assert ("external" in run.cells["a"].by_source) == ("external" in route)
    assert run.cells["a"].scenarios == (tuple(STATED) if "scenario" in route else ())


def test_dirichlet_process_accepts_base_or_scenarios():
    keys = {"losses": CUT, "severity": EMPIRICAL, "frequency": '{family="poisson", rate=4}'}
    keys |= {"sampler": None}
    actual = build_cell(**keys, dirichlet="{ concentration = 9 }", scenario=SCENARIOS).severity
    base = bayes.scenario_severity(STATED, rate=4, threshold=10)
    assert actual == bayes.DirichletProcess(base, 9, INTERNAL[INTERNAL >= 10])
    table = '{ concentration = 9, base = { family = "pareto", alpha = 2 } }'
    assert build_cell(**keys, dirichlet=table).severity.base == op.Pareto(2, 10)


def test_result_lists_sources_and_warns_on_conflict():
    result = write_model(external='{ file = "pool.csv", scale = 9 }').run().to_dict()
    internal, external = result["cells"][0]["sources"]
    assert internal["posterior"]["mu"]["mean"] == pytest.approx(np.log(INTERNAL).mean(), abs=0.01)
    assert external["posterior"]["mu"]["mean"] == pytest.approx(np.log(9 * POOL).mean(), abs=0.01)
    assert external["levels"][0]["var"]["value"] > 5 * internal["levels"][0]["var"]["value"]
    assert "external alone takes its frequency from all sources" in result["cells"][0]["notes"]
    assert sum("the sources conflict" in text for text in result["warnings"]) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sampler": '{ method = "mh", step = 1e-4, draws = 500 }'}, "not converged"),
        ({"prior.rate": "{ mean = 50, cv = 0.1 }"}, "the prior puts rate between"),
    ],
)
def test_diagnostics_appear_in_result(keys, message):
    assert any(message in text for text in write_model(**keys).run().warnings)


def test_truncated_external_source_is_refused_unless_accepted():
    amounts = np.random.default_rng(2).lognormal(3, 1.2, 1000).round(4)
    write_csv("cut.csv", amount=amounts[amounts > 20])
    run = write_model(external='{ file = "cut.csv" }').run
    assert_refused_unless_accepted(run, "forgotten-threshold", r"cut\.csv: .*set threshold = 20")


def test_scenario_above_max_loss_is_rejected():
    with pytest.raises(op.InputError, match=r"500 once in 60 years.* above max_loss = 400"):
        build_cell(severity='{ family = "lognormal", max_loss = 400 }', scenario=SCENARIOS)


def test_underdetermined_source_gets_note_only():
    run = write_model(scenario="{ loss = 500, once_in_years = 40 }").run()
    assert list(run.cells["a"].by_source) == ["internal"]
    assert "the scenarios are too few to settle 3 parameters alone" in run.cells["a"].notes


def test_splice_needs_no_internal_losses():
    severity = (
        '{ family = "spliced", splice_at = 20, body = { family = "gamma", shape = 2, scale = 9 } }'
    )
    keys = {
        "losses": None,
        "external": '{ file = "pool.csv", exposure = 30 }',
        "severity": severity,
    }
    run = write_model(**keys, prior="{ tail_weight = { mean = 0.5, sd = 0.001 } }").run()
    assert_mean(run.cells["a"].frequency, "rate", ((POOL > 20).sum() + 0.5) / 30 / 0.5)


def test_group_posteriors_are_saved_and_updated_by_name():
    write_csv("lines.csv", year=YEARS, amount=INTERNAL, line=["Retail / EU", "../Retail"] * 20)

    def write_group(keys):
        shared = {key: value for key, value in KEYS.items() if key != "losses"}
        lines = [f"{key} = {value}" for key, value in (shared | keys).items()]
        header = ["[run]", "years = 20000", "[[group]]", 'by = "line"']
        Path("model.toml").write_text("\n".join([*header, *lines]))

    write_group({"losses": '{ file = "lines.csv", from = 2016, to = 2020 }'})
    assert save_posteriors() == 0
    assert len(list(Path("saved").iterdir())) == 2
    write_group({"losses": '{file="lines.csv", from=2021, to=2023}', "previous": '{file="saved"}'})
    cells = {item.name: item.severity for item in load_model("model.toml").cells(seed=1)}
    assert_mean(cells["Retail / EU"], "mu", np.log(INTERNAL[::2]).mean())
    assert_mean(cells["../Retail"], "mu", np.log(INTERNAL[1::2]).mean())


def save_posteriors(directory="saved"):
    return main(["run", "model.toml", "--json", "out.json", "--save-posteriors", directory])


@pytest.mark.parametrize(
    ("shared", "first"),
    [
        ({}, {"scenario": SCENARIOS, "external": '{ file = "pool.csv", weight = 0.3 }'}),
        ({"frequency": '{ family = "poisson", rate = 5 }'}, {"scenario": SCENARIOS}),
        ({"severity": '{ family = "lognormal", mu = 3, sigma = 1 }'}, {"scenario": SCENARIOS}),
        ({"severity": SPLICE}, {"bounds": "{ xi = [0, 0.9] }"}),
        ({"severity": '{ family = "weibull", shape = 1, scale = 9 }'},
         {"prior.rate": "{mean=2, sd=1}"}),
    ],
)  # fmt: skip
def test_yearly_update_matches_batch_posterior(shared, first):
    batch = build_cell(**shared, **first)
    write_model(**shared, **first, losses='{ file = "own.csv", from = 2016, to = 2020 }')
    assert save_posteriors() == 0
    later = {"losses": '{ file = "own.csv", from = 2021, to = 2023 }', "previous": '{file="saved"}'}
    run = write_model(**shared, **later).run()
    assert_same(list_posteriors(run.cells["a"].cell)[0], list_posteriors(batch)[0])
    assert "saved/a.npz" in [entry["file"] for entry in run.inputs]
    assert not any("twice" in text for text in run.warnings)


def test_double_counting_is_detected(capsys):
    write_model(scenario=SCENARIOS, external='{ file = "pool.csv" }')
    save_posteriors()
    for keys, message in [
        ({"scenario": SCENARIOS}, "would count twice"),
        ({"external": '{ file = "pool.csv" }'}, "would count twice"),
        ({"losses": CUT}, "has the threshold 0"),
        ({"severity": '{ family = "weibull" }'}, "has the severity lognormal"),
        ({"prior.rate": "{ mean = 2, sd = 1 }"}, "prior has no effect beside previous"),
    ]:
        with pytest.raises(op.InputError, match=message):
            build_cell(previous='{ file = "saved/a.npz" }', **keys)
    assert any(
        "count twice" in text for text in write_model(previous='{ file = "saved" }').run().warnings
    )
    before = Path("saved/a.npz").read_bytes()
    assert save_posteriors() == 2
    assert "Save to a new directory" in capsys.readouterr().err
    assert Path("saved/a.npz").read_bytes() == before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimate": None}, 'sampler needs estimate = "bayes"'),
        ({"prior.rate": "{ mean = 3, between = [1, 2], probability = 0.8 }"},
         "cell 'a': prior: rate: the range from 1 to 2 cannot hold"),
        ({"prior.sigm": "{ mean = 3, sd = 1 }"}, "did you mean 'sigma'"),
        ({"prior.rate": "{ shape = 3, scale = 1 }"}, "needs a family"),
        ({"prior.rate": '{ family = "gamma", shape = 3 }'}, "rate or scale"),
        ({"prior.mu": "{ quantiles = [1, 2] }"}, "write quantiles as"),
        ({"prior.mean_loss": "{ mean = 3, sd = 1 }"}, "only where the severity gives sigma"),
        ({"prior.rate": "{ mean = 3, sd = 1 }", "frequency": '{ family = "poisson", rate = 2 }'},
         "rate is known"),
        ({"scenario": "[{ loss = 9, once_in_years = 9 }, { loss = 99, once_in_years = 2 }]"},
         "contradict each other"),
        ({"external": '{ file = "pool.csv", weight = 2 }'}, "weight must be at most 1"),
        ({"external": '{ file = "pool.csv", years = 2 }'}, "give exposure"),
        ({"external": '{ file = "pool.csv", by = "bank" }'}, "bank"),
        ({"external": '{ file = "pool.csv" }',
          "severity": '{ family = "lognormal", mu = 1, sigma = 1 }'},
         "no effect without exposure"),
        ({"sampler": "{ step = 1 }"}, 'step needs method = "mh"'),
        ({"kde": "{ points = 100 }"}, "kde has no effect"),
        ({"threshold": 5}, "set it in losses"),
        ({"extrapolate": "true"}, "extrapolate needs"),
        ({"severity": '{ family = "gpd", method = "pwm" }'}, "method is a fitting option"),
        ({"severity": '{ family = "gpd", location = 10 }'}, "set threshold = 10 in losses"),
        ({"severity": '{ family = "polynomial-g-and-h" }'}, "the samplers cover"),
        ({"severity": EMPIRICAL, "scenario": SCENARIOS}, "scenario has no effect"),
        ({"dirichlet": "{ concentration = 1 }"}, "dirichlet goes with"),
        ({"losses": '{ file = "pool.csv" }'}, "set years in losses"),
        ({"losses": None}, "Give it a prior"),
        ({"previous": '{ file = "own.csv" }'}, "not a saved posterior"),
    ],
)  # fmt: skip
def test_invalid_bayes_key_is_named(keys, message):
    with pytest.raises(op.InputError, match=message):
        build_cell(**keys)


def run_example(path):
    assert main(["run", str(EXAMPLES / path), "--json", "out.json"]) == 0
    return json.loads(Path("out.json").read_text())


def test_tram_example_matches_exact_values(capsys):
    total = run_example("tram/model.toml")["total"]
    for level, expected in zip(total["gross"]["levels"], (115.04, 292.5), strict=True):
        assert level["var"]["value"] == pytest.approx(expected, abs=4 * level["var"]["se"])
    assert "plug-in" in capsys.readouterr().out.lower()
    rate = run_example("tram/four_years_on.toml")["cells"][0]["posterior"]["rate"]
    assert rate["mean"] == pytest.approx(6.8492 / (4 + 1 / 0.44165), abs=4 * rate["sd"] / 200)


def test_three_source_example_recovers_parameters(tmp_path):
    runpy.run_path(EXAMPLES / "three_sources/make_data.py")["main"](tmp_path)
    for name in ("internal.csv", "consortium.csv"):
        assert (tmp_path / name).read_text() == (EXAMPLES / "three_sources" / name).read_text()
    result = run_example("three_sources/model.toml")
    (cell,) = result["cells"]
    assert [item["source"] for item in cell["sources"]] == ["internal", "external", "scenarios"]
    for name, expected in {"mu": 3.5, "sigma": 1.8}.items():
        assert cell["posterior"][name]["low"] < expected < cell["posterior"][name]["high"]
    assert not any("conflict" in text for text in result["warnings"])
