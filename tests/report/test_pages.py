"""The pages that `--report` writes, read as text and in a browser."""

import datetime
import hashlib
import html
import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast import report
from oprisk_fast._html import format_number
from oprisk_fast.cli import main
from oprisk_fast.files import load_model
from oprisk_fast.report.pages import cell_sections, fit_section
from oprisk_fast.report.pages.page import (
    Collapsible,
    Link,
    Plot,
    Plots,
    Section,
    TableBlock,
    write_page,
)
from oprisk_fast.report.pages.run_page import build_sections
from oprisk_fast.report.plots.axes import escape_label

pytestmark = pytest.mark.xdist_group("page")

DANISH = Path(__file__).parents[2] / "examples/danish/danish_fire.csv"
NAMES = ["<script>alert(1)</script>", "$x$ {{ 7*7 }} [bold]", "=SUM(A1) '\"&"]
MODEL = f"""
[run]
years = 50_000
seed = 1
levels = [0.99]
unit = "<i>$m$"

[[cell]]
name = {json.dumps(NAMES[0])}
losses = {{ file = "fire.csv", threshold = 5 }}
frequency = {{ family = "poisson" }}
severity = {{ family = "gpd" }}
insurance = [{{ deductible = 100, limit = 400 }}]

[[cell]]
name = {json.dumps(NAMES[1])}
frequency = {{ family = "poisson", rate = 2 }}
severity = {{ family = "gpd", xi = 0.4, scale = 30 }}

[[cell]]
name = {json.dumps(NAMES[2])}
estimate = "bayes"
losses = {{ file = "fire.csv", threshold = 20 }}
frequency = {{ family = "poisson" }}
severity = {{ family = "pareto", max_loss = 5000 }}
"""


def read_page_text(path):
    """The page's text, without its images."""
    page = re.sub(r"src='[^']*'", "", path.read_text(encoding="utf-8"))
    return html.unescape(re.sub(r"<[^>]*>", " ", page[page.index("<main>") :]))


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    output_directory = tmp_path_factory.mktemp("report")
    shutil.copy(DANISH, output_directory / "fire.csv")
    (output_directory / "model.toml").write_text(MODEL)
    outputs = [
        "--report",
        str(output_directory / "run.html"),
        "--json",
        str(output_directory / "run.json"),
    ]
    assert (
        main(["run", str(output_directory / "model.toml"), "--years", "40000", "--check", *outputs])
        == 0
    )
    return output_directory


def test_run_page_leads_with_capital_and_warnings(output_directory):
    text, figures = (
        read_page_text(output_directory / "run.html"),
        json.loads((output_directory / "run.json").read_text()),
    )
    opening = text[: text.index("Loss exceedance")]
    assert format_number(figures["total"]["capital"][0]["value"]) in opening
    bounds = op.capital.Range(**figures["total"]["uncertainty"]["levels"][0]["capital"])
    assert f"95% confidence interval\n{bounds}" in opening
    assert "The capital is computed as" in opening
    assert figures["warnings"]
    assert all(warning in opening for warning in figures["warnings"])
    headings = [
        "Cells and allocation",
        "Insurance pays",
        "Cross-check",
        "the 3 cells",
        "Reproducibility",
    ]
    assert all(heading in text for heading in headings)
    for plot in ("QQ plot", "Log-log", "Mean excess", "Hill", "prior and posterior", "trace"):
        assert plot in text


def test_run_page_shows_date_dependence_and_fit_tests(output_directory):
    text = " ".join(read_page_text(output_directory / "run.html").split())
    assert f"Written on {datetime.date.today()}" in text
    assert "None: the cells are independent" in text
    # Above 5, Anderson-Darling gives the GPD of the Danish losses a p-value of about 1%.
    assert "the severity is rejected in 1 of 2 cells" in text
    assert "posterior predictive" in text


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_run_page_collapses_cells_and_tests_only_largest_severities(model, monkeypatch):
    cell = """[[cell]]
    name = "c{0}"
    losses = {{ file = "fire.csv", threshold = 20 }}
    frequency = {{ family = "poisson", rate = {0} }}
    severity = {{ family = "pareto", alpha = {1}, minimum = 20, max_loss = 1000 }}
    """
    text = "".join(cell.format(rate, 1.8 if rate < 9 else 0.5) for rate in range(1, 10))
    matrix = np.eye(9)
    matrix[2, 7] = matrix[7, 2] = -0.6
    text += f'[dependence]\ncopula = "t"\ndf = 3\ncorrelation = {matrix.tolist()}'
    for module in (cell_sections, fit_section):
        monkeypatch.setattr(module, "MAX_PLOTTED_CELLS", 2)
    run = model(text).run(years=5_000, method="plain", seed=1, n_jobs=1)
    sections = {section.anchor: section.blocks for section in build_sections(run)}
    *leading, remainder = sections["cells"][1:]
    assert (len(leading), leading[0].title, remainder.title) == (2, "c9", "7 smaller cells")
    assert all(isinstance(collapsible.blocks[-1], Plots) for collapsible in leading)
    assert not any(
        isinstance(block, Plots) for collapsible in remainder.blocks for block in collapsible.blocks
    )
    tested = {row[0].text: row[5] for row in sections["tests"][1].rows if row[-1]}
    assert list(tested) == ["c9", leading[1].title]
    assert tested["c9"].value <= 0.01 < tested[leading[1].title].value
    assert "3 degrees of freedom, correlations from -0.60 to 0.00" in sections["dependence"][0]
    assert sections["dependence"][-1].rows[0] == ["c3", "c8", "-0.60"]


def test_run_page_command_reproduces_figures(output_directory, monkeypatch):
    text = read_page_text(output_directory / "run.html")
    assert hashlib.sha256(DANISH.read_bytes()).hexdigest() in text
    assert op.__version__ in text
    assert MODEL.strip() in text
    monkeypatch.chdir(output_directory)
    command = shlex.split(re.search(r"oprisk (run .*)", text)[1])
    assert main([*command, "--json", "again.json"]) == 0
    first, second = (json.loads(Path(name).read_text()) for name in ("run.json", "again.json"))
    assert second["total"] == first["total"]


def test_run_page_renders_offline_without_errors_in_browser(output_directory):
    sync_api = pytest.importorskip("playwright.sync_api")
    with sync_api.sync_playwright() as playwright:
        candidates = [playwright.chromium.executable_path, shutil.which("chromium") or ""]
        if not (executable := next(filter(os.path.exists, candidates), None)):
            pytest.skip("there is no Chromium")
        browser = playwright.chromium.launch(executable_path=executable)
        page, errors = browser.new_page(), []

        def block_remote_requests(route):
            if route.request.url.startswith(("file:", "data:")):
                return route.continue_()
            errors.append(route.request.url)
            return route.abort()

        page.route("**/*", block_remote_requests)
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: (errors.append(dialog.message), dialog.dismiss()))
        page.goto((output_directory / "run.html").as_uri())
        assert page.locator("h3").all_text_contents() == NAMES
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 15
        assert all(widths)
        links = page.evaluate("[...document.links].map(a => !!document.querySelector(a.hash))")
        assert all(links)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        page.evaluate("document.querySelector('.cards b').textContent = '12,345,678,901'")
        heights = page.evaluate(
            "[...document.querySelectorAll('.cards b')].map(b => b.offsetHeight)"
        )
        assert len(set(heights)) == 1, "a figure in plain euros must not wrap"
        assert page.pdf().startswith(b"%PDF")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

        rows = [[Link("to the cell", "cell")], *([f"row {n}"] for n in range(30))]
        collapsible = Collapsible("more cells", [Collapsible("cell", ["inside"], anchor="cell")])
        section = Section("a", "a", [TableBlock("", [""], rows), collapsible])
        write_page(output_directory / "folded.html", "", "", [section])

        def get_visibility_after(*clicks):
            page.goto((output_directory / "folded.html").as_uri())
            for target in clicks:
                page.click(target)
            return [word in page.inner_text("main") for word in ("row 8", "row 29", "inside")]

        assert get_visibility_after() == [True, False, False]
        assert get_visibility_after("text=21 more rows") == [True, True, False]
        assert get_visibility_after("#unfold") == [True, True, True]
        assert get_visibility_after("text=to the cell") == [True, False, True]
        browser.close()
    assert errors == []


def test_run_page_size_extrapolates_below_10_mb_for_56_cells(output_directory):
    page = (output_directory / "run.html").read_bytes()
    bayesian = page[page.index(b'<section id="cell-3"') : page.index(b'<section id="repeat"')]
    assert len(page) + 56 * len(bayesian) < 10e6


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_run_page_handles_fft_infinite_mean_and_plot_limit(tmp_path, monkeypatch):
    cell = """[[cell]]
    name = "xi {0}"
    frequency = {{ family = "poisson", rate = 2 }}
    severity = {{ family = "gpd", xi = {0}, scale = 1 }}
    """
    (tmp_path / "model.toml").write_text(cell.format(0.1) + cell.format(1.2))
    monkeypatch.setattr(cell_sections, "MAX_PLOTTED_CELLS", 1)
    report.write_run(tmp_path / "run.html", load_model(tmp_path / "model.toml").run(method="fft"))
    text = read_page_text(tmp_path / "run.html")
    assert "does not allocate" in text
    assert "infinite" in text
    assert not re.search(r"\b(inf|nan)\b", text)
    assert text.count("Log-log") == 1
    assert "Only the 1 cells" in text


def test_fit_page_shows_tail_model_block_and_command(tmp_path):
    options = ["--threshold", "1", "--families", "pareto,burr", "--splice-at", "10"]
    path = tmp_path / "fit.html"
    assert main(["fit", str(DANISH), *options, "--resamples", "0", "--report", str(path)]) == 0
    text = read_page_text(path)
    assert "109 losses lie above" in text
    assert "0.50 ± 0.14" in text
    assert "[[cell]]" in text
    assert shlex.join(options) in text


def test_compare_page_matches_json(tmp_path):
    options = ["--samplers", "mh", "--draws", "2000", "--json", str(tmp_path / "c.json")]
    assert main(["compare", *options, "--report", str(tmp_path / "c.html")]) == 0
    (sampler,) = json.loads((tmp_path / "c.json").read_text())["samplers"]
    assert f"{sampler['parameters']['mu']['ess_per_second']:,.0f}" in read_page_text(
        tmp_path / "c.html"
    )


@pytest.mark.parametrize("command", [["run", "model.toml"], ["fit", "fire.csv"], ["compare"]])
def test_report_option_is_validated_before_computation(
    output_directory, command, monkeypatch, capsys
):
    monkeypatch.chdir(output_directory)
    for path, message in (("nowhere/r.html", "cannot write"), ("-", "name of a file")):
        assert main([*command, "--report", path]) == 2
        assert message in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main([*command, "--report", "r.html", "--json", "r.json"]) == 2
    out, err = capsys.readouterr()
    assert "`report` extra" in err
    assert out == ""
    assert not Path("r.json").exists()


def test_page_escapes_bidi_override(tmp_path):
    name, plot = "a\u202eb", lambda ax: ax.set_xlabel(escape_label("c\u202ed"))
    blocks = [name, TableBlock(name, [name], [[name]]), Plots([Plot(name, plot)])]
    write_page(tmp_path / "page.html", name, name, [Section(name, "anchor", blocks)])
    notebook = op.simulate(op.Cell(name, op.Poisson(1), op.Gamma(1, 1)), years=9)._repr_html_()
    for text in (unquote((tmp_path / "page.html").read_text("utf-8")), notebook):
        assert "a\\u202eb" in text
        assert "\u202e" not in text


def test_notebook_table_escapes_html():
    cell = op.Cell(NAMES[0], op.Poisson(1), op.Gamma(1, 1))
    page = op.simulate(cell, method="fft")._repr_html_()
    assert html.escape(NAMES[0]) in page
    assert "<script>" not in page
