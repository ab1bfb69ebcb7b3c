"""report.html in headless Chromium. `open_page` fails on any console error or request."""

import re
from dataclasses import replace

import pytest

from browser import browser, open_page  # noqa: F401
from outcomes import judged_day, outcome_of, sagging_day
from support import DATA, needs_data, write_files
from varplan.core.report.page import render_report
from varplan.models.cases.demo import demo_case

OVERFLOW = """() => [document.documentElement, ...document.querySelectorAll('.scroll')]
    .filter(box => box.scrollWidth > box.clientWidth + 1).length"""
CLIPPED = """() => [...document.querySelectorAll('figure > svg text')].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.ownerSVGElement.getBoundingClientRect()
    return inner.width && (inner.left < outer.left - 2 || inner.right > outer.right + 2)
}).map(text => text.textContent)"""
A4_PX = {"width": 688, "height": 1009}  # less its margins


@pytest.fixture
def show(open_page, tmp_path):  # noqa: F811
    def show_(outcome, command="varplan rerun runs/one", fingerprints=None):
        path = tmp_path / "report.html"
        path.write_text(render_report(outcome, command, fingerprints), encoding="utf-8")
        return open_page(path), path.stat().st_size

    return show_


def view_of(page):
    return [float(n) for n in page.get_attribute("#network", "viewBox").split()]


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


@pytest.mark.parametrize(
    ("case", "settings"),
    [("ieee14", {"preset": "classic"}), ("demo", {"horizon": "yearly", "mode": "mixed"})],
)
def test_a_report_opens_offline_and_fits_screen_and_paper(show, case, settings):
    outcome = outcome_of(case, **settings)
    page, _ = show(outcome)
    assert page.title() == f"Capacitor plan for {case}"
    assert page.locator("#network .pin.action").count() == len(outcome.result.banks) > 0
    assert page.locator("#network .pin.source").count() == 1
    assert page.evaluate(CLIPPED) == []
    assert page.evaluate(OVERFLOW) == 0
    page.emulate_media(media="print")
    page.set_viewport_size(A4_PX)
    assert page.evaluate(OVERFLOW) == 0
    for sheet in page.locator(".order, #map").all():
        assert sheet.bounding_box()["height"] < A4_PX["height"]


def test_each_work_order_is_printed_on_a_page_of_its_own(show):
    page, _ = show(judged_day())

    def pages():
        return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))

    with_three = pages()
    page.evaluate("document.querySelectorAll('.order + .order').forEach(order => order.remove())")
    assert with_three - pages() == 2


def test_the_map_zooms_pans_and_keeps_its_marks_at_one_size(show):
    page, _ = show(judged_day())
    whole, pin = view_of(page), page.locator("#network .pin.action rect").first
    size = pin.bounding_box()["width"]
    page.click("#zoom-in")
    left, top, width, height = view_of(page)
    assert (width, height) == (whole[2] / 2, whole[3] / 2)
    assert pin.bounding_box()["width"] == pytest.approx(size, abs=0.5)

    page.locator("#network").scroll_into_view_if_needed()
    (x, y), before = centre(page.locator("#network")), centre(pin)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 60, y - 30, steps=2)
    page.mouse.up()
    assert centre(pin) == pytest.approx((before[0] + 60, before[1] - 30), abs=1)
    page.keyboard.press("ArrowDown")
    assert view_of(page)[0] < left
    assert view_of(page)[1] > top + 40
    page.mouse.wheel(0, -100)
    page.wait_for_function(
        f"() => document.getElementById('network').viewBox.baseVal.width < {width}"
    )
    page.click("#zoom-fit")
    assert view_of(page) == whole


def test_a_bus_is_found_by_part_of_its_name_and_by_pointing(show):
    outcome = judged_day()
    page, _ = show(outcome)
    page.fill("#find", "MILL_4")
    page.press("#find", "Enter")
    base, plan = outcome.result.base, outcome.result.plan
    assert base.vmin_bus == plan.vmin_bus == "mill_480"
    assert re.fullmatch(
        rf"Bus mill_480: {base.vmin_pu:.4f} to .* today, {plan.vmin_pu:.4f} to .* with the plan\.",
        page.inner_text("#readout"),
    )
    page.fill("#find", "nowhere")
    page.press("#find", "Enter")
    assert page.inner_text("#readout").startswith("No bus has")
    page.click("#zoom-fit")
    page.locator("#network .pin.source").hover()
    assert page.inner_text("#readout").startswith("Bus substation:")


def test_a_row_leads_to_its_place_and_a_cured_problem_is_shown_as_it_is_today(show):
    page, _ = show(sagging_day())
    page.locator("#actions tbody tr").first.locator("td").nth(1).click()
    pin = page.locator("#network .pin.action rect")
    assert centre(page.locator("#chosen circle")) == pytest.approx(centre(pin), abs=1)
    assert 0 < centre(pin)[1] < page.viewport_size["height"]
    assert page.is_visible(".side.after")
    assert page.is_hidden(".side.before")
    link = page.locator("#worst tr", has_text="Cured").first.locator("a")
    bus = link.inner_text().partition(".")[0]
    link.click()
    assert page.inner_text("#readout").startswith(f"Bus {bus}:")
    assert page.is_visible(".side.before")
    assert page.is_hidden(".side.after")


def test_with_scripts_off_the_map_shows_switches_and_prints(browser, tmp_path):  # noqa: F811
    (tmp_path / "report.html").write_text(render_report(sagging_day(), ""), encoding="utf-8")
    with browser.new_context(java_script_enabled=False, offline=True) as context:
        page = context.new_page()
        page.goto((tmp_path / "report.html").as_uri())
        assert page.is_hidden("#find")
        assert page.is_visible(".side.after")
        page.click("[for=show-before]")
        assert page.is_visible(".side.before")
        assert page.is_hidden(".side.after")
        page.emulate_media(media="print")
        assert page.is_visible(".on-paper use")
        assert page.is_visible(".side.after")
        assert page.is_hidden("#network > .side.before")


@needs_data
def test_the_8500_node_report_is_small_and_its_buses_can_be_found(show):
    master = DATA / "opendss" / "IEEETestCases" / "8500-Node" / "Master.dss"
    page, size = show(outcome_of(master, controls="frozen", banks=["L3103822:450"]))
    assert size < 3_000_000
    assert page.locator("#network .pin.existing").count() == 4
    assert page.locator("#network .pin.regulator").count() == 4
    assert page.evaluate(CLIPPED) == []
    page.fill("#find", "l3103822")
    page.press("#find", "Enter")
    pin = page.locator("#network .pin.action rect")
    assert centre(pin) == pytest.approx(centre(page.locator("#network")), abs=1.5)
    page.click("#zoom-in")
    page.click("#zoom-in")
    assert page.locator("#near-names text").count() > 0


def test_markup_in_names_stays_text(show, tmp_path):
    bus, currency = "</script><img/src/onerror>&lt;", "<u>$</u>\"'"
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
    page, _ = show(replace(outcome, result=result), command, {bus: "00"})
    page.fill("#find", bus)
    page.press("#find", "Enter")
    assert page.locator("img, u").count() == 0
    assert page.locator("script").count() == 2
    assert page.title() == "Capacitor plan for </title><script>alert(1)</script>?"
    assert page.locator("pre").inner_text() == command
    for place in (".verdict", "#actions", ".order", "#warnings", "#readout", "#curve", "#repeat"):
        assert bus in page.locator(place).text_content()
    for place in ("#alternatives", "#economics", "#curve", "#search"):
        assert currency in page.locator(place).text_content()
