"""Seeded generator of synthetic loss files that contain no mistake.

Each file has the model that its user would write, and its true amounts and period. The generator
was written without reading the input checks. Do not change it to avoid a refusal.
"""

import csv
import io
import json
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xlsxwriter

import oprisk_fast as op
from oprisk_fast.files import load_model, read_losses

LAST_YEAR = 2025
FAMILIES = (
    *("lognormal", "weibull", "gamma", "burr", "inverse-gaussian", "pareto", "gpd", "log-gamma"),
    *("g-and-h", "polynomial-g-and-h", "spliced", "mixture", "empirical"),
)


class Locale(NamedTuple):
    """The spellings of one language. A string with `|` lists alternatives."""

    decimal: str
    grouping: str
    delimiter: str
    currency: str
    encoding: str
    day_format: str
    amount: str
    date: str
    year: str
    identifier: str
    status: str
    statuses: str
    line: str
    description: str
    descriptions: str
    recovery: str
    total: str
    title: str


# fmt: off
LOCALES = {
    "en-US": Locale(
        ".", ",", ",,,\t|", "USD|$", "cp1252", "%m/%d/%Y|%m/%d/%y|%B %d, %Y",
        "Loss|Amount|Gross Loss|loss_amount|GROSS_LOSS_AMT|Loss Amount|Financial impact",
        "Date|Event Date|Occurrence Date|event_date|Accounting Date", "Year",
        "Event ID|ID|Reference|Incident No.", "Status", "Closed|Open|Approved|Under review",
        "Business Line", "Description",
        'Wire sent twice|Total outage of ATMs|Check fraud, branch 12|"Fat finger" trade',
        "Recovery|Recovered", "Total|Grand Total", "Operational loss events"),
    "en-GB": Locale(
        ".", ",", ",,,\t|", "GBP|£", "cp1252", "%d/%m/%Y|%d-%b-%y|%d %b %Y",
        "Gross loss|Loss amount|Amount|Value|Cost", "Date|Date of loss|Occurred|Booked", "Year",
        "Ref|Event ref|Case", "State", "Final|Provisional|Settled", "Division", "Summary",
        "Mis-sold policy|Card fraud; 3 accounts|Flood at depot|Late payment, 2% interest",
        "Recoveries", "Total|TOTAL", "Loss register"),
    "de-DE": Locale(
        ",", ".", ";;;\t", "EUR|€", "cp1252", "%d.%m.%Y|%d.%m.%y",
        "Betrag|Bruttoschaden|Schadenhöhe|Verlust", "Datum|Schadendatum|Buchungsdatum", "Jahr",
        "Schaden-Nr.|Ereignis-ID|Nr", "Status", "abgeschlossen|offen|geprüft", "Geschäftsfeld",
        "Beschreibung", "Fehlüberweisung|Kassendifferenz|Betrug, extern|Systemausfall",
        "Rückfluss|Erstattung", "Summe|Gesamt", "Schadenfalldatenbank"),
    "de-CH": Locale(
        ".", "'", ";;,", "CHF|CHF", "cp1252", "%d.%m.%Y",
        "Verlust|Schadenbetrag|Betrag", "Datum|Ereignisdatum", "Jahr", "Fall|Referenz", "Status",
        "erledigt|pendent", "Bereich", "Bemerkung", "Börsenauftrag falsch|Diebstahl|Busse",
        "Rückerstattung", "Total", "Operationelle Verluste"),
    "fr-FR": Locale(
        ",", " \xa0", ";;;\t", "EUR|€", "cp1252", "%d/%m/%Y",
        "Montant|Perte brute|Montant de la perte|Coût", "Date|Date de survenance", "Année",
        "Référence|N° incident", "Statut", "Clôturé|Validé|En cours", "Métier", "Libellé",
        "Erreur d'exécution|Fraude à la carte|Dégât des eaux|Litige client",
        "Récupération", "Total|Total général", "Base des incidents"),
    "es-ES": Locale(
        ",", ".", ";;;\t", "EUR|€", "cp1252", "%d/%m/%Y|%d-%m-%Y",
        "Importe|Pérdida bruta|Monto", "Fecha|Fecha de ocurrencia", "Año", "Código|Id evento",
        "Estado", "Cerrado|Abierto", "Línea de negocio", "Descripción",
        "Fraude con tarjeta|Sanción|Error de ejecución", "Recuperación", "Total",
        "Pérdidas operacionales"),
    "it-IT": Locale(
        ",", ".", ";", "EUR|€", "cp1252", "%d/%m/%Y",
        "Importo|Perdita lorda", "Data|Data accadimento", "Anno", "Codice evento", "Stato",
        "Chiuso|Aperto", "Unità", "Descrizione", "Rapina|Frode interna|Errore di contabilità",
        "Recupero", "Totale", "Perdite operative"),
    "nl-NL": Locale(
        ",", ".", ";", "EUR|€", "cp1252", "%d-%m-%Y",
        "Bedrag|Bruto verlies|Schade", "Datum", "Jaar", "Incidentnummer", "Status",
        "Afgesloten|Open", "Afdeling", "Omschrijving", "Fraude|Storing|Verkeerde boeking",
        "Verhaald", "Totaal", "Incidentenregister"),
    "pt-BR": Locale(
        ",", ".", ";", "BRL|R$", "cp1252", "%d/%m/%Y",
        "Valor|Perda bruta|Valor da perda", "Data|Data do evento", "Ano", "Código", "Situação",
        "Encerrado|Em análise", "Área", "Descrição", "Ação trabalhista|Fraude eletrônica|Multa",
        "Recuperação", "Total", "Perdas operacionais"),
    "pl-PL": Locale(
        ",", " ", ";", "PLN|zł", "cp1250", "%d.%m.%Y",
        "Kwota|Strata brutto", "Data|Data zdarzenia", "Rok", "Numer", "Status",
        "Zamknięte|Otwarte", "Jednostka", "Opis", "Błąd księgowy|Wyłudzenie kredytu|Kradzież",
        "Odzysk", "Razem|Suma", "Rejestr zdarzeń"),
    "ja-JP": Locale(
        ".", ",", ",", "JPY|¥", "utf-8-sig", "%Y/%m/%d",
        "損失額|金額", "発生日|日付", "年", "番号", "状態", "完了|対応中", "部門", "内容",
        "事務ミス|システム障害|不正送金", "回収額", "合計", "損失データ"),
}
# fmt: on
LINES = ("Retail", "Corporate", "Markets", "Payments", "Asset management", "Agency", "Brokerage")
EVENT_TYPES = (
    *("Internal fraud", "External fraud", "Employment", "Clients"),
    *("Damage", "Systems", "Execution"),
)
# Errors of a severity fit. Any other error counts as a refusal.
FIT_ERROR = re.compile("severity: .*(too few losses|quantile function)")


@dataclass
class CleanFile:
    """A synthetic loss file, the `losses` options of its model, and the expected reading."""

    path: Path
    model_path: Path
    options: dict
    amounts: np.ndarray
    years: float
    start: date | None


class Outcome(NamedTuple):
    """`status` is "correct", "refused", "misread" or "unfitted" (the severity fit failed)."""

    seed: int
    status: str
    message: str = ""


def choose(rng, alternatives):
    items = alternatives.split("|") if isinstance(alternatives, str) else alternatives
    return items[rng.integers(len(items))]


def draw_log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_severities(rng, family, count):
    """Return `count` positive amounts with a median near 1."""
    match family:
        case "weibull":
            values = rng.weibull(rng.uniform(0.35, 1.2), count)
        case "gamma":
            values = rng.gamma(rng.uniform(0.4, 3), size=count)
        case "burr":
            inner, tail_index = rng.uniform(0.8, 2.5), rng.uniform(1, 3)
            values = rng.pareto(tail_index / inner, count) ** (1 / inner)
        case "inverse-gaussian":
            values = rng.wald(1, draw_log_uniform(rng, 0.1, 3), count)
        case "pareto":
            values = 1 + rng.pareto(rng.uniform(0.9, 2.5), count)
        case "gpd":
            values = rng.pareto(1 / rng.uniform(0.1, 1.1), count)
        case "log-gamma":
            values = np.exp(rng.gamma(rng.uniform(1.5, 6), rng.uniform(0.3, 0.8), count))
        case "g-and-h" | "polynomial-g-and-h":
            g, h, z = rng.uniform(1, 2.2), rng.uniform(0, 0.25), rng.normal(size=3 * count + 20)
            values = 1 + np.expm1(g * z) / g * np.exp(h * z**2 / 2)
            values = values[values > 0][:count]
        case "spliced":
            values = rng.lognormal(0, rng.uniform(0.8, 1.6), count)
            splice_at, xi = np.quantile(values, 0.9), rng.uniform(0.3, 0.9)
            is_tail = values > splice_at
            values[is_tail] = splice_at * (1 + rng.pareto(1 / xi, is_tail.sum()))
        case "mixture":
            is_large = rng.random(count) < rng.uniform(0.05, 0.3)
            values = rng.lognormal(is_large * rng.uniform(2, 4.5), np.where(is_large, 1.5, 0.9))
        case _:
            values = rng.lognormal(0, rng.uniform(0.6, 2.8), count)
    return values / np.median(values)


def add_months(day, month_count):
    year, month = divmod(day.year * 12 + day.month - 1 + int(month_count), 12)
    return date(year, month + 1, 1)


def draw_dates(rng, start, month_count, mean_count, size, calendar):
    """Return sorted dates. Annual counts are Poisson, or negative binomial with that `size`."""
    days = []
    for offset in range(0, month_count, 12):
        length = min(12, month_count - offset)
        rate = mean_count * length / month_count * (rng.gamma(size, 1 / size) if size else 1)
        first, end = add_months(start, offset), add_months(start, offset + length)
        candidates = np.arange(first, end, dtype="datetime64[D]")
        if calendar == "business":
            candidates = candidates[np.is_busday(candidates)]
        elif calendar == "month-end":
            next_days = candidates + np.timedelta64(1, "D")
            candidates = candidates[candidates.astype("M8[M]") != next_days.astype("M8[M]")]
        days += rng.choice(candidates, rng.poisson(rate)).tolist()
    return sorted(days)


def format_date(day, date_format):
    return day.strftime(date_format.replace("%q", str((day.month + 2) // 3)))


def format_toml(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {format_toml(item)}" for key, item in value.items())
        return "{ " + ", ".join(pairs) + " }"
    return json.dumps(value, ensure_ascii=False)


def write_workbook(path, rows, rng):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as workbook:
        sheet = workbook.add_worksheet(choose(rng, "Sheet1|Losses|Data"))
        first_column = int(rng.random() < 0.2)
        for index, row in enumerate(rows):
            sheet.write_row(index, first_column, row)
        if rng.random() < 0.3:
            workbook.add_worksheet("Notes").write_column(0, 0, ["Synthetic data", "Owner: Risk"])


def generate_clean_file(seed, output_directory, max_count=20_000):
    """Write the loss file and the model of `seed`, with a mean loss count up to `max_count`."""
    rng = np.random.default_rng([seed, 22])

    def draw_flag(probability):
        return bool(rng.random() < probability)

    locale = LOCALES[choose(rng, [*LOCALES, *["en-US", "en-GB"] * 3])]
    is_workbook, options = draw_flag(0.15), {}

    # Dates. The user states a period that is not whole years, or that the dates do not span.
    year_count, first_month = int(rng.integers(1, 26)), 1
    date_format = choose(rng, [*["%Y-%m-%d", choose(rng, locale.day_format)] * 4, "other"])
    if date_format == "other" or draw_flag(0.15):
        date_format = choose(rng, "%Y%m%d|%Y-%m-%d %H:%M:%S|%Y-%m|%b %Y|%Y-Q%q|%Y|%Y")
    has_days = "%d" in date_format
    if date_format != "%Y" and draw_flag(0.08):
        options["year_starts"] = first_month = choose(rng, [4, 7, 10])
    month_count = 12 * year_count
    if has_days and year_count > 1 and draw_flag(0.12):
        month_count -= choose(rng, [3, 6, 9])
    start = date(LAST_YEAR - year_count + 1 - int(rng.integers(0, 4)), first_month, 1)
    end = add_months(start, month_count) - timedelta(1)
    size = draw_log_uniform(rng, 2, 50) if draw_flag(0.4) else None
    calendar = choose(rng, "any|business|business|month-end")
    mean_count, days = draw_log_uniform(rng, 5, max_count), []
    while len(days) < 4:
        days = draw_dates(rng, start, month_count, mean_count, size, calendar)
    count = len(days)
    is_spanned = days[0] < add_months(start, 12) and days[-1] >= add_months(start, month_count - 12)
    if month_count % 12 or (first_month != 1 and has_days and draw_flag(0.5)):
        options |= {"from": start.isoformat(), "to": end.isoformat()}
    elif not is_spanned or draw_flag(0.5):
        by_year = {"from": start.year, "to": start.year + year_count - 1}
        options |= {"years": year_count} if draw_flag(0.3) else by_year

    # Amounts, with at least two significant digits at the median.
    family = choose(rng, FAMILIES)
    unit = choose(rng, [1, 1, 1, 1_000, 1_000_000])
    median = draw_log_uniform(rng, 500, 500_000) / unit
    decimals = choose(rng, [0, 2, 2] if unit == 1 else range(7))
    decimals = min(6, max(decimals, int(np.ceil(1 - np.log10(median)))))
    resolution = 10.0**-decimals
    pool = draw_severities(rng, family, 10 * count + 200) * median
    threshold = 0
    if draw_flag(0.55):
        quantile = pool.min() if family == "pareto" else np.quantile(pool, rng.uniform(0.05, 0.7))
        threshold = round(max(float(f"{quantile:.0e}"), resolution), decimals)
        if (pool >= threshold).sum() < count:
            threshold = round(max(quantile, resolution), decimals)
        options["threshold"] = threshold
        if draw_flag(0.8):  # Otherwise the file also has losses below the modelling threshold.
            pool = pool[pool >= threshold]
    gross = np.maximum(pool[:count], resolution).round(decimals)
    recoveries = np.zeros(count)
    has_recoveries, has_events = draw_flag(0.2), draw_flag(0.15)
    if has_recoveries:
        shares = rng.uniform(0, 0.45, count) * (rng.random(count) < rng.uniform(0.05, 0.5))
        recoveries = (gross * shares).round(decimals)

    # Headers.
    code, sign = locale.currency.split("|")
    headers = {
        key: choose(rng, getattr(locale, key))
        for key in ("identifier", "date", "line", "description", "amount", "recovery", "status")
    }
    if date_format == "%Y":
        headers["date"] = locale.year
    unit_text = {1: code, 1_000: f"{code} {choose(rng, ['k', '000', 'thousands'])}"}.get(
        unit, f"{code} {choose(rng, 'm|mn|millions')}"
    )
    if draw_flag(0.4):
        headers["amount"] += f" ({unit_text})"
        headers["recovery"] += f" ({unit_text})"
    headers |= {"currency": "Currency", "rating": "Risk rating", "booked": "Posting date"}
    is_present = {
        "identifier": has_events or draw_flag(0.6),
        "recovery": has_recoveries,
        "currency": unit == 1 and draw_flag(0.15),
        "rating": draw_flag(0.1),
        "booked": has_days and draw_flag(0.1),
    } | {key: draw_flag(0.4) for key in ("line", "description", "status")}
    columns = [key for key in headers if is_present.get(key, True)]
    if draw_flag(0.2):
        columns = [columns[index] for index in rng.permutation(len(columns))]
    if has_events:
        options["event"] = headers["identifier"]
    if has_recoveries:
        options["recovery"] = headers["recovery"]
    if is_present["booked"] or draw_flag(0.3):
        options["date"] = headers["date"]
    if has_recoveries or draw_flag(0.4):
        options["amount"] = headers["amount"]
    scale, model_unit = 1, unit_text if draw_flag(0.5) else None
    if unit < 1_000_000 and draw_flag(0.25):
        options["scale"] = scale = unit / 1_000_000
        model_unit = model_unit and f"{code} m"

    # One record for each booking. `is_loss` is false for an event that `exclude` leaves out.
    is_loss = np.ones(count, bool)
    if is_present["status"] and draw_flag(0.3):
        is_loss[1:-1] = rng.random(count - 2) > 0.08
        if not is_loss.all():
            options["exclude"] = {headers["status"]: "Rejected"}
    identifier_format = choose(rng, "{0}|{1}|OR-{0:06d}|{2}-{0:05d}|EV{1}")
    numbers = int(rng.integers(1_000, 900_000)) + np.cumsum(rng.integers(1, 9, count))
    records = []
    for index, day in enumerate(days):
        event = {
            "identifier": identifier_format.format(index + 1, numbers[index], day.year),
            "line": choose(rng, LINES),
            "description": choose(rng, locale.descriptions),
            "status": choose(rng, locale.statuses) if is_loss[index] else "Rejected",
            "currency": code,
            "rating": int(rng.integers(1, 6)),
        }
        bookings = [gross[index]]
        if has_events and gross[index] > 100 * resolution and draw_flag(0.3):
            shares = rng.dirichlet(np.full(rng.integers(2, 6), 3))
            parts = np.maximum(gross[index] * shares[1:], resolution).round(decimals)
            bookings = [round(gross[index] - parts.sum(), decimals), *parts]
        for booking_index, amount in enumerate(bookings):
            booked = min(end, day + timedelta(int(rng.integers(0, 90))))
            recovery = 0.0 if booking_index else float(recoveries[index])
            booking = {"date": day, "booked": booked, "amount": float(amount), "recovery": recovery}
            records.append(event | booking)
            day = min(end, day + timedelta(int(rng.integers(0, 200))))
    order = choose(rng, "event|event|date|newest|amount|line")
    if order != "event":
        key = "date" if order == "newest" else order
        records.sort(key=lambda record: record[key], reverse=order in ("newest", "amount"))

    # Spelling.
    grouping = choose(rng, list(locale.grouping)) if draw_flag(0.4) else ""
    templates = [f"{sign}{{}}", f"{{}} {sign}", f"{code} {{}}"]
    template = choose(rng, templates) if unit == 1 and draw_flag(0.2) else "{}"
    strips_zeros, has_empty_recoveries = draw_flag(0.3), draw_flag(0.5)

    def format_amount(amount):
        if is_workbook:
            return round(amount, decimals)
        text = f"{amount:,.{decimals}f}"
        if strips_zeros and decimals:
            text = text.rstrip("0").rstrip(".")
        return template.format(text.translate({ord(","): grouping, ord("."): locale.decimal}))

    def format_field(key, value):
        if key == "recovery" and not value and has_empty_recoveries:
            return ""
        if key in ("amount", "recovery"):
            return format_amount(value)
        if key in ("date", "booked"):
            if is_workbook and has_days:
                return value
            if "%H" in date_format:
                value = datetime(*value.timetuple()[:3], *rng.integers([8, 0, 0], [18, 60, 60]))
            value = format_date(value, date_format)
        return int(value) if is_workbook and str(value).isdigit() else value

    rows = [[format_field(key, record[key]) for key in columns] for record in records]
    if not is_workbook:
        for key in {"amount", "recovery"} & {*columns}:
            texts = [re.sub(r"[^\d.,]", "", row[columns.index(key)]) for row in rows]
            marked = [text for text in texts if not text.isdigit() and text]
            if marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) for text in marked):
                options["decimal"] = locale.decimal
        if re.match(r"%[dm].%[dm]", date_format) and all(row["date"].day <= 12 for row in records):
            options["date_order"] = "dmy" if date_format.startswith("%d") else "mdy"
    if draw_flag(0.15) and columns[0] not in ("amount", "recovery"):
        totals = {key: sum(record[key] for record in records) for key in ("amount", "recovery")}
        rows.append([format_amount(totals[key]) if key in totals else "" for key in columns])
        rows[-1][0] = choose(rng, locale.total)
    rows.insert(0, [headers[key] for key in columns])
    if draw_flag(0.2):
        titles = [[f"{locale.title} {start.year}-{end.year} (synthetic)"], [unit_text], []]
        padding = len(columns) if draw_flag(0.5) else 0
        titles = titles[:: choose(rng, [1, 2])]
        rows = [title + [""] * (padding - len(title)) for title in titles] + rows

    path = Path(output_directory, f"synthetic_{seed}.{'xlsx' if is_workbook else 'csv'}")
    if is_workbook:
        write_workbook(path, rows, rng)
    else:
        buffer = io.StringIO()
        csv.writer(
            buffer,
            delimiter=choose(rng, list(locale.delimiter)),
            lineterminator=choose(rng, ["\n", "\r\n"]),
            quoting=csv.QUOTE_ALL if draw_flag(0.1) else csv.QUOTE_MINIMAL,
        ).writerows(rows)
        encoding = choose(rng, ["utf-8", "utf-8", "utf-8-sig", "utf-16", locale.encoding])
        path.write_bytes(buffer.getvalue().encode(encoding))
        if encoding == "cp1250":
            options["encoding"] = encoding

    severity = {"family": family}
    if family == "mixture":
        severity["components"] = ["lognormal", "lognormal"]
    elif family == "spliced":
        severity |= {"body": choose(rng, "empirical|lognormal"), "splice_at": "90%"}
    if count < 50 and family in ("mixture", "spliced", "g-and-h", "polynomial-g-and-h", "burr"):
        severity = {"family": "lognormal"}
    is_dispersed = size and year_count >= 5 and "years" not in options
    model_path = path.with_suffix(".toml")
    model_path.write_text(
        "# Synthetic data.\n[run]\nseed = 1\n"
        + (f'unit = "{model_unit}"\n' if model_unit else "")
        + f'[[cell]]\nname = "synthetic"\nlosses = {format_toml({"file": path.name} | options)}\n'
        + f'frequency = {{ family = "{"negative-binomial" if is_dispersed else "poisson"}" }}\n'
        + f"severity = {format_toml(severity)}\n",
        encoding="utf-8",
    )
    net = (gross - recoveries).round(decimals)
    amounts = np.sort(net[is_loss & (net >= threshold)]) * scale
    expected_start = None if "years" in options else start
    return CleanFile(path, model_path, options, amounts, month_count / 12, expected_start)


def convert_to_reader_options(options):
    renamed = {"from": "start", "to": "end"}
    return {renamed.get(key, key): value for key, value in options.items()}


def find_misreading(clean_file, losses):
    """Describe how `losses` differs from the truth of `clean_file`, or return an empty string."""
    amounts, expected = np.sort(losses.amounts), clean_file.amounts
    if len(amounts) != len(expected) or not np.allclose(amounts, expected, rtol=1e-9, atol=0):
        return (
            f"{len(amounts)} amounts with sum {amounts.sum()}, "
            f"expected {len(expected)} with sum {expected.sum()}"
        )
    period = losses.period
    # A partial year may be measured in days or in months.
    if abs(period.years - clean_file.years) > 0.01:
        return f"{period.years} years, expected {clean_file.years}"
    if clean_file.start and np.datetime64(period.start, "D") != np.datetime64(clean_file.start):
        return f"start {period.start}, expected {clean_file.start}"
    return ""


def check_clean_file(seed, output_directory, max_count=20_000):
    """Generate the file of `seed`, read it with `read_losses` and with its model, and compare."""
    clean_file = generate_clean_file(seed, output_directory, max_count)
    try:
        losses = read_losses(clean_file.path, **convert_to_reader_options(clean_file.options))
    except op.InputError as error:
        return Outcome(seed, "refused", str(error))
    # Without a period there is no rate, so the model is refused below.
    if losses.period and (difference := find_misreading(clean_file, losses)):
        return Outcome(seed, "misread", difference)
    try:
        (cell,) = load_model(clean_file.model_path).cells(n_jobs=1)
    except op.InputError as error:
        return Outcome(seed, "unfitted" if FIT_ERROR.search(str(error)) else "refused", str(error))
    rate, expected_rate = cell.frequency.mean(), len(clean_file.amounts) / losses.period.years
    # A negative binomial is fitted to whole years only.
    is_comparable = isinstance(cell.frequency, op.Poisson) or clean_file.years % 1 == 0
    if is_comparable and not np.isclose(rate, expected_rate, rtol=1e-6):
        return Outcome(seed, "misread", f"rate {rate}, expected {expected_rate}")
    return Outcome(seed, "correct")


def write_clean_bank(seed, output_directory, unit_count=80):
    """Write ten years of a synthetic bank with 7 event types for each unit, as one loss file.

    Return the paths of two models, one with a [[group]] and one with a [[cell]] for each cell,
    and the sorted amounts of each cell by its name.
    """
    rng = np.random.default_rng([seed, 560])
    start, records, amounts = date(LAST_YEAR - 9, 1, 1), [], {}
    for unit_index, type_index in np.ndindex(unit_count, len(EVENT_TYPES)):
        labels = f"Unit {unit_index + 1:02d}", EVENT_TYPES[type_index]
        size, mean_count = choose(rng, [None, 3, 10]), draw_log_uniform(rng, 12, 400)
        days = []
        while len(days) < 10:
            days = draw_dates(rng, start, 120, mean_count, size, "business")
        severity = op.Lognormal(rng.normal(9.5, 0.7), rng.uniform(1, 2.2))
        values = op.Truncated(severity, 10_000).sample(len(days), rng=rng).round(2)
        amounts[" / ".join(labels)] = np.sort(values)
        records += [(day, *labels, value) for day, value in zip(days, values, strict=True)]
    with Path(output_directory, "bank.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["Event ID", "Date", "Unit", "Event type", "Gross loss (EUR)"])
        writer.writerows((f"E{index:06d}", *row) for index, row in enumerate(sorted(records), 1))

    losses = {"file": "bank.csv", "threshold": 10_000}
    header = '# Synthetic data.\n[run]\nseed = 1\nunit = "EUR"\n'
    families = (
        'frequency = { family = "poisson" }\nseverity = { family = "lognormal", max_loss = 1e11 }\n'
    )
    group_path, cells_path = (Path(output_directory, name) for name in ("group.toml", "cells.toml"))
    group_path.write_text(
        f'{header}[[group]]\nby = ["Unit", "Event type"]\n'
        f"losses = {format_toml(losses)}\n{families}"
    )
    tables = [header]
    for name in amounts:
        where = dict(zip(("Unit", "Event type"), name.split(" / "), strict=True))
        tables.append(
            f'[[cell]]\nname = "{name}"\n'
            f"losses = {format_toml(losses | {'where': where})}\n{families}"
        )
    cells_path.write_text("".join(tables))
    return {"group": group_path, "cell": cells_path}, amounts


def count_correct_bank_cells(seed, output_directory, layout, unit_count=80):
    """Run a bank with `layout` "group" or "cell"; count the cells with true amounts and period."""
    model_paths, amounts = write_clean_bank(seed, output_directory, unit_count)
    model = load_model(model_paths[layout])
    run = model.run(years=10_000, method="plain", uncertainty=False, n_jobs=1)
    return sum(
        np.array_equal(np.sort(cell.losses.amounts), amounts[name])
        and cell.losses.period.years == 10
        for name, cell in run.cells.items()
    )
