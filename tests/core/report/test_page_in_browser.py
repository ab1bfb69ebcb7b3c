"""report.html in headless Chromium. `open_page` fails on any console error or request."""

from dataclasses import replace

import pytest

from browser import browser, open_page  # noqa: F401
from outcomes import judged_day, outcome_of
from support import DATA, needs_data, write_files
from varplan.core.report.page import render_report
from varplan.models.cases.demo import demo_case

OVERFLOW = """() => [document.documentElement, ...document.querySelectorAll('.scroll')]
    .filter(box => box.scrollWidth > box.clientWidth + 1).length"""
CLIPPED = """() => [...document.querySelectorAll('figure > svg text')].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.ownerSVGElement.getBoundingClientRect()
    return inner.width && (inner.left < outer.left - 2 || inner.right > outer.right + 2)
}).map(text => text.textContent)"""


@pytest.fixture
def show(open_page, tmp_path):  # noqa: F811
    def show_(outcome, command="varplan rerun runs/one"):
        path = tmp_path / "report.html"
        path.write_text(render_report(outcome, command), encoding="utf-8")
        return open_page(path), path.stat().st_size

    return show_


@pytest.mark.parametrize(
    ("case", "settings"),
    [("ieee14", {"preset": "classic"}), ("demo", {"horizon": "yearly", "mode": "mixed"})],
)
def test_a_report_opens_offline_and_fits_screen_and_paper(show, case, settings):
    outcome = outcome_of(case, **settings)
    page, _ = show(outcome)
    assert page.title() == f"Capacitor plan for {case}"
    assert page.locator(".pin.new").count() == len(outcome.result.banks) > 0
    assert page.locator(".pin.source").count() == 1
    assert page.evaluate(CLIPPED) == []
    assert page.evaluate(OVERFLOW) == 0
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4, less its margins
    assert page.evaluate(OVERFLOW) == 0


def test_pointing_at_a_bus_gives_its_name(show):
    page, _ = show(judged_day())
    label = page.locator(".labels text", has_text="orchard").bounding_box()
    bus = page.locator(".buses circle", has_text="orchard")
    bus.hover()
    assert page.locator("circle:hover > title").text_content().startswith("orchard\nBefore: 1.0")
    page.evaluate("scrollTo(0, 0)")
    assert abs(bus.bounding_box()["y"] - label["y"]) < 30


@needs_data
def test_the_8500_node_report_is_small(show):
    master = DATA / "opendss" / "IEEETestCases" / "8500-Node" / "Master.dss"
    page, size = show(outcome_of(master, controls="frozen", banks=["L3103822:450"]))
    assert size < 10_000_000
    assert page.locator(".buses circle").count() > 4800
    assert page.locator(".pin.existing").count() == 4
    assert page.evaluate(CLIPPED) == []


def test_markup_in_names_stays_text(show, tmp_path):
    bus, currency = "<img/src/onerror>&lt;", "<u>$</u>\"'"
    files = dict(demo_case().files)
    files["network.dss"] += (
        f"New Line.spur bus1=mill bus2={bus} linecode=heavy length=0.1 units=km\n"
        "New Capacitor.<u>old bus1=dairy kv=12.47 kvar=150\n"
    ).encode()
    master = write_files(files, tmp_path / "model")
    outcome = outcome_of(
        master, horizon="daily", mode="automatic", candidates=[bus], currency=currency
    )
    case, command = "</title><script>alert(1)</script>\udcff", "varplan rerun '</pre><u>x'"
    result = outcome.result.model_copy(update={"case": case, "warnings": (f"At {bus}.",)})
    page, _ = show(replace(outcome, result=result), command)
    assert page.locator("script, img, u").count() == 0
    assert page.title() == "Capacitor plan for </title><script>alert(1)</script>?"
    assert page.locator("pre").inner_text() == command
    for place in (".verdict", "#banks", ".controllers", "#warnings", ".buses", ".labels", "#curve"):
        assert bus in page.locator(place).text_content()
    for place in (".tiles", "#economics", "#curve", "#search"):
        assert currency in page.locator(place).text_content()
