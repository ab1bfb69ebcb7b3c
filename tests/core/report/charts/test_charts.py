"""Read the charts back, as a reader does: from the marks and the ticks beside them."""

import re
from dataclasses import replace
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest

from feeders import exported, loaded, solved, wye_banks
from outcomes import judged_day, outcome_of, searched_snapshot
from support import plain_opendss, write_files
from varplan.core.report.charts.chart import BLUE, GREEN, GREY, ORANGE
from varplan.core.report.charts.flows import flow_charts
from varplan.core.report.charts.over_time import time_charts
from varplan.core.report.charts.search import convergence_chart
from varplan.core.report.charts.voltages import voltage_charts
from varplan.core.report.map.drawing import draw
from varplan.core.report.map.feeder_map import feeder_map
from varplan.models.outcome import SeriesView


def tick_value(text):
    if ":" in text:
        return int(text[:2]) + int(text[3:]) / 60
    value = float(text.split()[0].replace(",", "").replace("−", "-"))
    return 2 - value if text.endswith("lead") else value


def layers(figure, colour):
    """The pixels of each layer of marks: a row for each point, or each box's two corners."""
    groups = ElementTree.fromstring(figure).find("svg").findall("g")
    found = []
    for group in groups:
        if colour in (group.get("stroke"), group.get("fill")):
            paths = "".join(path.get("d") for path in group)
            boxes = re.findall(r"M(\S+) ([^H]+)H([^V]+)V([^H]+)H", paths)
            points = boxes or re.findall(r"[ML]([\d.-]+) ([\d.-]+)", paths)
            found.append(np.array(points, float))
    return found


def reader(figure, axis):
    """From pixels to values."""
    texts = ElementTree.fromstring(figure).find("svg").findall("text")
    ticks = [t for t in texts if t.get("x") and re.match(r"[−\d]", t.text or "")]
    ticks = [t for t in ticks if t.get("text-anchor") == {"x": "middle", "y": "end"}[axis]]
    pixels, values = [float(t.get(axis)) for t in ticks], [tick_value(t.text) for t in ticks]
    return np.poly1d(np.polyfit(pixels, values, 1))


def titled(outcome, title):
    [figure] = [f for row in time_charts(outcome) for f in row if f"<figcaption>{title}" in f]
    return figure


def test_the_profile_shows_each_phase_where_opendss_has_it(tmp_path):
    outcome = searched_snapshot()
    for name, content in outcome.deck.files.items():
        write_files({(tmp_path / name).name: content}, (tmp_path / name).parent)
    dss = plain_opendss(tmp_path / "run.dss")
    dss.Circuit.SetActiveBus("mill")
    [[before, after]] = voltage_charts(outcome)
    for phase, colour in enumerate((BLUE, ORANGE, GREEN)):
        x, y = layers(after, colour)[1].T
        at_mill = np.abs(reader(after, "x")(x) - 6.4) < 0.02
        shown_pu = reader(after, "y")(y[at_mill])
        assert np.abs(shown_pu - dss.Bus.puVmagAngle()[2 * phase]).min() < 1e-4
    lowest_pu = reader(before, "y")(layers(before, "#b4bcc6")[0][:, 1]).min()
    assert lowest_pu == pytest.approx(outcome.result.base.vmin_pu, abs=1e-4)


def test_a_meshed_case_is_shown_by_bus():
    [[figure]] = voltage_charts(outcome_of("ieee14", banks=["14:150"]))
    x, y = layers(figure, GREY)[0].T
    shown = dict(zip(reader(figure, "x")(x).round(), reader(figure, "y")(y), strict=True))
    # The voltages that the case's generators hold.
    held = {1: 1.06, 2: 1.045, 3: 1.01, 6: 1.07, 8: 1.09}
    assert {bus: shown[bus] for bus in held} == pytest.approx(held, abs=3e-4)


@pytest.mark.parametrize("side", ["before", "after"])
def test_each_bus_has_the_colour_that_the_scale_gives_its_voltage(side):
    outcome = outcome_of("demo", banks=["solar:4800"])
    feeder, drawing = outcome.feeder, draw(outcome.feeder)
    figure = feeder_map(outcome, drawing)
    scale = dict(re.findall(r'color:(#\w+)"><span>([^<]+)', figure))
    layer = re.search(rf'id="layer-{side}".*?</g></g>\n(?=<g class|<g id)', figure, re.DOTALL)[0]
    shown = {
        (float(x), float(y)): scale[colour]
        for path, colour in re.findall(r'd="([^"]+h0)" stroke="(#\w+)"', layer)
        for x, y in re.findall(r"M(\S+) ([^h]+)h0", path)
    }
    assert len(set(shown.values())) > 2
    for bus, point in enumerate(drawing.pixels.tolist()):
        voltage_pu = getattr(feeder, f"{side}_pu")[feeder.voltage_bus == bus]
        words = shown[tuple(point)]
        assert (words == "Above its limit") == (voltage_pu.max() > 1.05)
        if words != "Above its limit":
            span = re.sub(r"over (.*)", r"\1–1.05", words.replace("under ", "0.95–"))
            low, high = map(float, span.split("–"))
            assert low <= voltage_pu.min() <= high


def test_the_band_spans_the_primary_voltages_of_the_whole_day(tmp_path):
    outcome = judged_day()
    dss = loaded(exported(outcome, tmp_path) / "model" / "master.dss")
    dss("Set mode=daily number=1 stepsize=1h")
    primary = [not node.startswith("mill_480") for node in dss.Circuit.AllNodeNames()]
    volts = np.array([solved(dss).volts[primary] for _ in range(24)])
    today = voltage_charts(outcome)[0][0]
    shown_pu = reader(today, "y")(layers(today, "#6fa5d2")[0][:, 1])
    assert (shown_pu.min(), shown_pu.max()) == pytest.approx((volts.min(), volts.max()), abs=2e-4)


def test_kvar_flow_starts_at_what_the_source_gives_and_drops_by_the_bank(tmp_path):
    outcome = outcome_of("demo", horizon="daily", banks=["mill:600"])
    master = exported(outcome, tmp_path) / "model" / "master.dss"
    for side, colour, commands in (
        ("Today", GREY, []),
        ("With the plan", BLUE, wye_banks({"mill": 600})),
    ):
        dss = loaded(master, *commands, "Set mode=daily number=1 stepsize=1h")
        kva = np.array([solved(dss).source_kva for _ in range(24)])
        steps = kva.real.argmax(), kva.real.argmin()
        for figure, step in zip(flow_charts(outcome), steps, strict=True):
            assert f"{side}, hour {step + 1}<" in figure
            x, y = layers(figure, colour)[0].T
            # The chart has what leaves the first line, which takes a little itself.
            assert reader(figure, "y")(y[x.argmin()]) == pytest.approx(kva[step].imag, abs=45)


def test_a_day_shows_its_energy_and_the_mill_bank_on_shift():
    outcome = judged_day()
    losses = titled(outcome, "Losses")
    for colour, figures in ((GREY, outcome.result.base), (BLUE, outcome.result.plan)):
        hourly_kw = reader(losses, "y")(layers(losses, colour)[0][::2, 1])
        assert hourly_kw.sum() == pytest.approx(figures.loss_kwh, rel=2e-3)
    states = titled(outcome, "Banks in service")
    mill = [bank.bus for bank in outcome.result.banks].index("mill")
    [[left, _, right, _]] = layers(states, BLUE)[mill]
    assert reader(states, "x")([left, right]) == pytest.approx([7, 17], abs=0.02)


def minute_year(start):
    """The first bank is on from 08:00 to 16:00, and one minute of the year leads at 0.8."""
    outcome, first_minute = judged_day(), start.hour * 60
    hours = (first_minute + np.arange(1, 525_601)) / 60
    on = ((hours - 1 / 120) % 24 // 8 == 1).astype(float)
    base_kw, plan_pf = 10 + 30 * on, np.full(len(hours), 0.95)
    base_kw[1440 * 40 + 5], plan_pf[300_000] = 90, -0.8
    series = SeriesView(
        hours=hours,
        weights_h=np.full(len(hours), 1 / 60),
        chronological=True,
        start=start,
        base_loss_kw=base_kw,
        plan_loss_kw=base_kw / 2,
        base_source_pf=np.full(len(hours), 0.85),
        plan_source_pf=plan_pf,
        bank_kvar=on[:, None] * [bank.kvar for bank in outcome.result.banks],
    )
    return replace(outcome, series=series)


def test_a_year_of_minutes_stays_small_and_keeps_its_extremes():
    outcome = minute_year(datetime(2023, 3, 1, 6))
    figures = [figure for row in time_charts(outcome) for figure in row]
    assert sum(map(len, figures)) < 400_000

    def shown(title):
        return next(figure for figure in figures if title in figure)

    daily = shown("Losses, day by day")
    assert reader(daily, "y")(layers(daily, GREY)[0][100, 3]) == pytest.approx(20, abs=0.1)
    factor = shown("Power factor at the source, day by day")
    assert reader(factor, "y")(layers(factor, BLUE)[0][:, 3]).max() == pytest.approx(1.2, abs=1e-3)
    peak = shown("10 Apr, the day of peak losses")
    assert reader(peak, "y")(layers(peak, GREY)[0][:, 3]).max() == pytest.approx(90, abs=0.2)
    calendar = shown("hour by hour")
    boxes = layers(calendar, BLUE)[-1]
    assert len(boxes) == 365
    assert np.abs(reader(calendar, "y")(boxes[:, [1, 3]]) - [8, 16]).max() < 0.05


def test_load_levels_are_as_wide_as_their_hours():
    levels = [{"multiplier": 1, "hours": 760}, {"multiplier": 0.5, "hours": 8000}]
    outcome = outcome_of("ieee14", banks=["14:150"], load_levels=levels)
    figure = titled(outcome, "Losses")
    x, y = layers(figure, GREY)[0].T
    assert reader(figure, "x")(x) == pytest.approx([0, 760, 760, 8760], abs=5)
    assert reader(figure, "y")(y[0]) == pytest.approx(13_393, abs=15)


def test_convergence_ends_at_the_plan():
    result = searched_snapshot().result
    figure = convergence_chart(result.search)
    last = reader(figure, "y")(layers(figure, BLUE)[0][-1, 1])
    assert last == pytest.approx(result.plan.annual_cost, rel=1e-3)
