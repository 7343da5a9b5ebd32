"""Building cells from a model file, and the error for each kind of invalid input."""

import math

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.distributions import SEVERITIES
from oprisk_fast.files import load_model, read_losses
from support.refusals import assert_refused_unless_accepted

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

POISSON = 'family = "poisson"'
LOGNORMAL = 'family = "lognormal", mu = 0, sigma = 2'


def format_cell(severity=LOGNORMAL, frequency=POISSON + ", rate = 3", extra=""):
    return (
        f'[[cell]]\nname = "é"\nfrequency = {{{frequency}}}\nseverity = {{{severity}}}\n{extra}\n'
    )


def format_fitted(severity, frequency=POISSON, losses="threshold = 10", extra=""):
    return format_cell(severity, frequency, f'losses = {{file = "fire.csv", {losses}}}\n{extra}')


GPD = 'family = "gpd"'
ESTIMABLE = {name for name, family in SEVERITIES.items() if family._estimable}
NESTED = f"{{{LOGNORMAL}}}"


@pytest.mark.parametrize(
    ("table", "severity"),
    [
        (LOGNORMAL + ", max_loss = 50", op.Lognormal(0, 2, max_loss=50)),
        (GPD + ", xi = 0.5, scale = 2", op.GPD(0.5, 2)),
        ('family = "pert", minimum = 1, most_likely = 2, maximum = 9', op.PERT(1, 2, 9, 4)),
        ('family = "uniform", minimum = 1, maximum = 9', op.Uniform(1, 9)),
        (
            'family = "lognormal", quantiles = [2, 90], levels = [0.1, 0.9], max_loss = 500',
            op.Lognormal.from_quantiles([2, 90], [0.1, 0.9], max_loss=500),
        ),
        ('family = "empirical", losses = [3, 1, 2]', op.Empirical([1, 2, 3])),
        (
            f'family = "truncated", severity = {NESTED}, low = 1',
            op.Truncated(op.Lognormal(0, 2), 1),
        ),
        (
            f'family = "spliced", body = {NESTED}, splice_at = 5, tail_weight = 0.1, '
            f"tail = {{{GPD}, xi = 0.5, scale = 2, location = 5}}",
            op.Spliced(op.Lognormal(0, 2), op.GPD(0.5, 2, 5), 5, 0.1),
        ),
        (
            f'family = "mixture", weights = [0.75, 0.25], components = [{NESTED}, '
            '{family = "gamma", shape = 1, scale = 2}]',
            op.Mixture([op.Lognormal(0, 2), op.Gamma(1, 2)], [0.75, 0.25]),
        ),
    ],
)
def test_specified_severity_is_constructed(model, table, severity):
    assert model(format_cell(table)).cells() == [op.Cell("é", op.Poisson(3), severity)]


@pytest.mark.parametrize("family", sorted(ESTIMABLE - {"truncated", "spliced"}))
def test_fitted_family_matches_python_api(model, tmp_path, family):
    (cell,) = model(format_fitted(f'family = "{family}"')).cells()
    losses = read_losses(tmp_path / "fire.csv").amounts
    assert cell.severity == op.fit(family, losses, threshold=10).distribution
    assert cell.frequency.rate == pytest.approx(109 / 11)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ('family = "lognormal", sigma = 1', {"fixed": {"sigma": 1}}),
        ('family = "gpd", method = "pwm"', {"method": "pwm"}),
        ('family = "spliced", splice_at = "50%"', {"splice_at": "50%"}),
        (
            f'family = "spliced", splice_at = 20, body = "gamma", tail = {{{GPD}, xi = 0.5}}',
            {"splice_at": 20, "body": "gamma", "fixed": {"xi": 0.5}},
        ),
        ('family = "mixture", components = ["gamma", "gpd"]', {"components": ["gamma", "gpd"]}),
    ],
)
def test_fit_options_are_applied(model, tmp_path, table, options):
    losses = read_losses(tmp_path / "fire.csv").amounts
    expected = op.fit(table.split('"')[1], losses, threshold=10, **options)
    assert model(format_fitted(table)).cells()[0].severity == expected.distribution


@pytest.mark.parametrize(
    ("table", "severity"),
    [
        (LOGNORMAL, op.Truncated(op.Lognormal(0, 2), 10)),
        (GPD + ", xi = 0.5, scale = 7", op.GPD(0.5, 7, 10)),
        ('family = "pareto", alpha = 2', op.Pareto(2, 10)),
    ],
)
def test_specified_severity_is_truncated_at_threshold(model, table, severity):
    assert model(format_fitted(table)).cells()[0].severity == severity


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('family = "pareto", alpha = 2, minimum = 20', "starts at 20, but the rate counts 73"),
        (GPD + ", max_loss = 200", "max_loss is 200, but 1 of its own losses"),
    ],
)
def test_losses_outside_severity_support_warn(model, table, message):
    with pytest.warns(op.OpriskWarning, match=message):
        model(format_fitted(table)).cells()


@pytest.mark.parametrize("table", [LOGNORMAL, 'family = "lognormal", sigma = 1'])
def test_extrapolation_preserves_recorded_rate(model, table):
    (cell,) = model(format_fitted(table, extra="extrapolate = true")).cells()
    assert isinstance(cell.severity, op.Lognormal)
    assert cell.frequency.rate * cell.severity.sf(10) == pytest.approx(109 / 11)


@pytest.mark.parametrize(
    ("losses", "rate"),
    [
        ("years = 20", 109 / 20),
        ("firms = 4", 109 / 44),
        ("from = 1979, to = 1992-07-01", 109 / 13.5),
    ],
)
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_rate_is_count_over_firm_years(model, losses, rate, family):
    text = format_fitted(GPD, f'family = "{family}"', f"threshold = 10, {losses}")
    assert model(text).cells()[0].frequency.mean() == pytest.approx(rate)


def test_empty_loss_file_gives_zero_rate_and_warns(model, tmp_path):
    (tmp_path / "fire.csv").write_text("date,loss\n")
    run = model(format_fitted(LOGNORMAL, losses="years = 5")).run(years=1000)
    assert run.result.capital() == 0
    assert any("rate is 0" in warning for warning in run.warnings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_windows_encodings_and_paths_are_read(model, encoding, newline):
    text = format_fitted(GPD).replace('"fire.csv"', "'.\\fire.csv'").replace("\n", newline)
    assert model(text.encode(encoding)).cells() == model(format_fitted(GPD)).cells()


def format_run(keys):
    return f"[run]\n{keys}\n{format_cell()}"


def format_policy(keys):
    return f"[[cell.insurance]]\n{keys}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there are no cells"),
        ("format = 2\nnew = 1\n" + format_cell(), "format is 2, but this release reads format 1"),
        ("[run\n", "not valid TOML.*line 1"),
        ('file = "C:\\data\\x.csv"', "write paths with /"),
        ("unit = “EUR”\n", "straight quotes"),
        ("format =\xa01\n", "no-break space"),
        ("years = 5\n" + format_cell(), "unknown key 'years' here: it belongs in 'run'"),
        (
            format_cell().replace("[[cell]]", "[[cells]]"),
            "unknown key 'cells': did you mean 'cell'",
        ),
        (format_run("yaers = 1"), "run: unknown key 'yaers': did you mean 'years'"),
        (format_run("years = 0"), "run: years must be at least 1, not 0"),
        (format_run("years = 1.5"), "run: years must be a whole number"),
        (format_run('years = "9"'), "run: years must be a whole number, not '9'"),
        (format_run("years = 1e12"), "the limit is 100,000,000,000"),
        (format_run("seed = -1"), "run: seed must be at least 0"),
        (format_run("levels = [99.9]"), "run: levels: .*write 0.999"),
        (format_run("levels = [nan]"), "run: levels 1 must be a finite number"),
        (format_run("levels = []"), "run: levels must not be empty"),
        (format_run('method = "ftt"'), "did you mean 'fft'"),
        (format_cell() * 2, "two cells are named 'é'"),
        (format_cell() * 1001, "1,001 cells; the limit is 1,000"),
        (format_cell().replace('name = "é"', ""), "cell 1: the key 'name' is missing"),
        (
            format_cell().replace("severity", "severty"),
            "cell 'é': unknown key 'severty': .*'severity'",
        ),
        (format_cell(extra="threshold = 1"), "it belongs in 'losses'"),
        (format_cell(extra='estimate = "bays"'), "cell 'é': estimate: .*did you mean 'bayes'"),
        (format_cell('family = "lognorm"'), "severity: unknown family .*did you mean 'lognormal'"),
        (
            format_cell(LOGNORMAL + ", sgma = 1"),
            "severity: unknown key 'sgma': did you mean 'sigma'",
        ),
        (
            format_cell(GPD + ", xi = 1, scale = -1"),
            "cell 'é': severity: scale must be above 0, not -1",
        ),
        (format_cell(GPD + ", xi = nan, scale = 1"), "severity: xi must be a finite number"),
        (format_cell(GPD + ", xi = true, scale = 1"), "severity: xi must be a number"),
        (format_cell(GPD + ", xi = 1"), "severity: gpd needs scale; or give the cell losses"),
        (format_cell(LOGNORMAL + ', method = "mle"'), "every parameter is given"),
        (format_cell('family = "truncated", severity = 3'), "severity: must be a table"),
        (format_cell(frequency=POISSON + ", rate = 2e9"), "1,000,000,000"),
        (
            format_cell(extra=format_policy("limt = 1")),
            "insurance 1: unknown key 'limt': did you mean 'limit'",
        ),
        (
            format_cell(extra=format_policy("limit = 9") + format_policy("deductible = 5")),
            "cell 'é': insurance: .*overlap",
        ),
        (format_cell(extra="extrapolate = true"), "extrapolate: it needs losses"),
        (format_fitted(GPD, extra="extrapolate = true"), "says nothing of smaller losses"),
        (format_fitted(GPD).replace("fire.csv", "none.csv"), "cell 'é': cannot read .*none.csv"),
        (format_fitted(GPD).replace("fire.csv", "data\\new.csv"), "write paths with /"),
        (format_fitted(GPD, losses="threshold = 200"), "too few .*2,166 below the threshold"),
        (
            format_fitted(GPD, losses="form = 1980"),
            "losses: unknown key 'form': did you mean 'from'",
        ),
        (format_fitted('family = "truncated"'), "only given outright"),
        (format_fitted('family = "spliced", tail_weight = 0.1'), "tail_weight"),
        (format_fitted(f'family = "spliced", body = {NESTED}'), "body: mu cannot be set"),
        (format_fitted('family = "mixture", weights = [0.5, 0.5]'), "no parameter can be fixed"),
        (
            format_cell() + "[dependence]\ncorrelation = 0.1",
            "dependence: the key 'copula' is missing",
        ),
        (
            format_cell() + '[dependence]\ncopula = "gaussian"\ncorrelation = [[1, 0], [0, 1]]',
            "dependence: .*2 × 2, for 1 cells",
        ),
        (
            format_cell() + "[basel]\nbusiness_indicator = 5",
            "basel: the key 'euros_per_unit' is missing",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_invalid_model_error_names_file_cell_and_key(model, text, message):
    with pytest.raises(op.InputError, match=rf"model\.toml: .*{message}") as caught:
        model(text).cells()
    assert "\n" not in str(caught.value)


def test_fitted_rate_requires_period(model, tmp_path):
    (tmp_path / "fire.csv").write_text("loss\n11\n15\n")
    with pytest.raises(op.InputError, match="period is unknown: set years"):
        model(format_fitted(LOGNORMAL)).cells()


def test_inline_table_accepts_newlines_comments_and_trailing_comma(model):
    (cell,) = model(
        format_cell('\nfamily = "lognormal",  # TOML 1.1\nmu = 1,\nsigma = 2,\n')
    ).cells()
    assert cell.severity == op.Lognormal(1, 2)


def test_model_file_size_is_limited(model):
    with pytest.raises(op.InputError, match="the limit is 1 MiB"):
        model(format_cell() + "#" * 2**20)


def test_basel_uses_last_ten_years(model, tmp_path):
    basel = "[basel]\nbusiness_indicator = 35_000\neuros_per_unit = 1e6\n"
    run = model(format_fitted(GPD) + format_cell().replace("é", "b") + basel).run(years=1000)
    losses = read_losses(tmp_path / "fire.csv", threshold=10, start=1981)
    component = 15 * np.sum(losses.amounts) / 10
    assert run.basel.capital == pytest.approx(
        5370 * math.log(math.e - 1 + (component / 5370) ** 0.8)
    )
    assert any("leaves out cell 'b'" in warning for warning in run.warnings)


def test_format_1_model_loads(request):
    fire, fraud = load_model(request.config.rootpath / "tests/fixtures/model_format_1.toml").cells()
    assert fire.severity.xi == pytest.approx(0.49699, abs=1e-4)
    assert (fire.severity.max_loss, fire.insurance[0].remaining_days) == (5000, 300)
    assert fraud == op.Cell("fraud", op.NegativeBinomial(3, 2), op.Pareto(0.9, 1))


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        (
            format_fitted('family = "lognormal"', losses="years = 11"),
            "forgotten-threshold",
            "crowd against the smallest, 1:.*set threshold = 1 for this file",
        ),
        (
            format_fitted(GPD, losses="threshold = 0.001"),
            "forgotten-threshold",
            "crowd against the smallest",
        ),
        (
            format_fitted(GPD, extra="insurance = {deductible = 1e8}"),
            "unit",
            "deductible 100,000,000 .* in the same unit",
        ),
        (
            format_fitted(GPD, extra="insurance = {limit = 0.05}"),
            "unit",
            "limit 0.05, .* in the same unit",
        ),
        (
            format_cell('family = "lognormal", mu = 50, sigma = 1'),
            "likely-slip",
            r"mu is 50, .* the mean of ln\(loss\)",
        ),
        ("[run]\nlevels = [0.001]\n" + format_cell(), "likely-slip", r"set levels = \[0.999\]"),
    ],
)
def test_suspicious_model_is_refused_unless_accepted(model, text, kind, message):
    assert_refused_unless_accepted(model(text).run, kind, message, years=100, seed=1)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (format_cell(extra="deductible = 5"), r"put \[\[cell.insurance\]\] above it"),
        (format_cell(extra="[[cell.insurance]]\nextrapolate = true"), "move it above the policy"),
        (format_cell(LOGNORMAL + ", threshold = 1"), "belongs in 'losses'"),
        (format_cell("family = lognormal"), "put text in quotes"),
        (format_cell('family = "gpd",\nxi = 1\n]'), "close it with }"),
        (format_cell('family = "gpd"\nxi = 1'), "separate the keys of an inline table with commas"),
        (format_fitted(GPD).replace("fire.csv", r"data\export.csv"), "write paths with /"),
        (format_cell(extra="insurance = {limit = 5m}"), "write numbers in full"),
        (format_fitted(GPD).replace("fire.csv", "Fires.csv"), "did you mean 'fire.csv'"),
    ],
)
def test_misplaced_or_misspelt_value_gets_hint(model, text, advice):
    with pytest.raises(op.InputError, match=advice):
        model(text).cells()
