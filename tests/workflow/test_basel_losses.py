"""Which of a model's losses enter the Basel figure. All the losses are synthetic."""

import shutil

import pytest

from oprisk_fast.report.tables.run_tables import describe_basel

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")


@pytest.fixture
def run(model, tmp_path, request):
    shutil.copytree(request.config.rootpath / "tests/fixtures/basel", tmp_path, dirs_exist_ok=True)

    def run_cells(basel="", **cells):
        text = f"[basel]\nbusiness_indicator = 4000\neuros_per_unit = 1e6\n{basel}\n"
        for name, losses in cells.items():
            if not isinstance(losses, str):
                years, amount, keys = losses
                rows = (f"{y}-{m:02}-15,{amount * m / 6}\n" for y in years for m in (1, 2, 3))
                (tmp_path / f"{name}.csv").write_text("date,loss\n" + "".join(rows))
                losses = f'file = "{name}.csv"{keys}'
            text += f'[[cell]]\nname = "{name}"\nlosses = {{ {losses} }}\n'
            text += 'frequency = { family = "poisson" }\nseverity = { family = "lognormal" }\n'
        return model(text).run(years=100, seed=1, method="plain")

    return run_cells


def list_warnings(run):
    return [(warning.cell, str(warning)) for warning in run.warnings if warning.kind == "basel"]


def test_loss_component_ignores_price_index(run):
    indexed = run(a=(range(2015, 2025), 10, ", index = { rate = 0.1, to = 2024 }"))
    assert indexed.basel.loss_component == pytest.approx(15 * 10)
    assert indexed.basel.capital == run(a=(range(2015, 2025), 10, "")).basel.capital
    assert list_warnings(indexed) == []


def test_mid_year_start_uses_last_ten_years(run):
    result = run(a='file = "basel_early_loss.csv", from = "2010-07", to = 2024')
    assert result.basel.capital == pytest.approx(546, abs=0.5)
    assert list_warnings(result) == []


def test_short_period_does_not_truncate_other_cells(run):
    result = run(big='file = "basel_ten_years.csv"', new='file = "basel_young.csv"')
    assert result.basel.capital == pytest.approx(1253, abs=1)
    assert [cell for cell, _ in list_warnings(result)] == ["new"]


def test_cells_are_aligned_by_date(run):
    result = run(old=(range(1995, 2005), 600, ""), new=(range(2015, 2025), 6, ""))
    assert result.basel.loss_component == pytest.approx(15 * 6)
    ((cell, text),) = list_warnings(result)
    assert cell == "old"
    assert "2015 to 2024, and leaves out" in text


def test_cell_ending_early_contributes_its_mean(run):
    result = run(a=([2005, 2016, 2019], 60, ""), b=(range(2015, 2025), 6, ""))
    assert result.basel.loss_component == pytest.approx(15 * (120 / 5 + 6))


def test_undated_period_is_aligned_with_other_cells(run):
    result = run(rare=([2017], 60, ", years = 10"), b=(range(2015, 2025), 6, ""))
    assert result.basel.loss_component == pytest.approx(15 * (6 + 6))
    assert list_warnings(result) == []


def test_mid_year_end_uses_last_ten_years(run):
    result = run(a=(range(2010, 2025), 6, ', from = 2010, to = "2024-02"'))
    assert result.basel.loss_component == pytest.approx(15 * 6)
    assert result.basel.losses == "all losses of cell 'a' in 2014-03-01 to 2024-02-29"


def test_loss_floor_and_years_appear_in_every_output(run):
    result = run("loss_floor = 2", a=(range(2012, 2025), 6, ""))
    expected = "the losses from 2 up of cell 'a' in 2015 to 2024"
    stored = result.to_dict()["basel"]
    assert (stored["loss_floor"], stored["loss_years"], stored["losses"]) == (2, 10, expected)
    assert f"ILM {stored['multiplier']:.4g}; LC 75, from {expected}" in describe_basel(result)


def test_threshold_above_loss_floor_warns(run):
    result = run("loss_floor = 0.5", a=(range(2015, 2025), 6, ", threshold = 1"))
    assert "between loss_floor and the threshold of cell 'a'" in list_warnings(result)[0][1]
