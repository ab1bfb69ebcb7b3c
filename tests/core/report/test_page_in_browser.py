"""report.html in headless Chromium. `open_page` fails on any console error or request."""

import re
from dataclasses import replace

import pytest

from browser import browser, open_page  # noqa: F401
from feeders import chain, regulated, saved
from outcomes import judged_day, outcome_of, sagging_day
from support import DATA, needs_data, write_files
from varplan.core.report.page import render_report
from varplan.models.cases.demo import demo_case

OVERFLOW = """() => [document.documentElement, ...document.querySelectorAll('.scroll')]
    .filter(box => box.scrollWidth > box.clientWidth + 1).length"""
CLIPPED = """() => [...document.querySelectorAll('figure svg text')].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.ownerSVGElement.getBoundingClientRect()
    const shown = inner.width && getComputedStyle(text).visibility == 'visible'
    return shown && (inner.left < outer.left - 2 || inner.right > outer.right + 2)
}).map(text => text.textContent)"""
SHOWN = """const shown = selector => [...document.querySelectorAll(selector)].filter(
    text => text.getBoundingClientRect().width && getComputedStyle(text).visibility == 'visible')"""
SMALLEST_TEXT = f"""() => {{ {SHOWN}
    return Math.min(...shown('figure svg text:not(.badge-text)').map(text =>
        parseFloat(getComputedStyle(text).fontSize) * Math.hypot(
            text.getScreenCTM().a, text.getScreenCTM().b))) }}"""
OVERPRINTS = f"""() => {{ {SHOWN}
    const boxes = shown('#network text.halo').map(text => text.getBoundingClientRect())
    return boxes.filter((a, n) => boxes.slice(0, n).some(b => a.left < b.right - 1
        && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1)).length }}"""
BROKEN_WORDS = """() => [...document.querySelectorAll('#actions td, #checks td, .order tr *')]
    .flatMap(cell => [...cell.childNodes].filter(node => node.nodeType == 3))
    .flatMap(node => [...node.data.matchAll(/[A-Z]?[a-z]{3,12}/g)].filter(word => {
        const range = new Range()
        range.setStart(node, word.index)
        range.setEnd(node, word.index + word[0].length)
        return range.getClientRects().length > 1
    }).map(word => word[0]))"""
PHONE_PX = {"width": 390, "height": 800}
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
    assert page.inner_text("#readout").startswith("No bus or equipment has")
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
    bus = link.inner_text().partition(",")[0]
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
    assert page.evaluate(OVERPRINTS) == 0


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


def test_on_a_phone_the_text_can_be_read_and_the_orders_fit(show):
    page, _ = show(judged_day())
    page.set_viewport_size(PHONE_PX)
    page.reload()
    assert page.evaluate(SMALLEST_TEXT) >= 10
    assert page.evaluate(OVERPRINTS) == 0
    assert page.evaluate(BROKEN_WORDS) == []
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE_PX["width"]
    for table in page.locator(".order table").all():
        box = table.bounding_box()
        assert box["x"] + box["width"] <= PHONE_PX["width"]


def test_two_fingers_zoom_the_map(show):
    page, _ = show(judged_day())
    page.locator("#network").scroll_into_view_if_needed()
    (x, y), whole = centre(page.locator("#network")), view_of(page)
    session = page.context.new_cdp_session(page)
    session.send("Emulation.setTouchEmulationEnabled", {"enabled": True, "maxTouchPoints": 2})
    for kind, apart in (("touchStart", 30), ("touchMove", 60), ("touchMove", 90)):
        points = [{"x": x + side * apart, "y": y, "id": side + 1} for side in (-1, 1)]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    assert view_of(page)[2] == pytest.approx(whole[2] / 3, rel=0.01)


def test_on_a_small_laptop_a_link_shows_map_and_readout_and_back_returns_to_its_row(show):
    page, _ = show(judged_day())
    page.set_viewport_size({"width": 1366, "height": 650})
    for link in page.locator("#actions [href='#map']").all()[:2]:
        link.scroll_into_view_if_needed()
        before = page.evaluate("scrollY")
        link.click()
        for part in ("#readout", "#network"):
            box = page.locator(part).bounding_box()
            assert 0 <= box["y"] < box["y"] + box["height"] <= 650
        assert page.evaluate(OVERPRINTS) == 0
        page.go_back()
        page.wait_for_function(f"() => Math.abs(scrollY - {before}) < 2")


def test_equipment_is_found_by_its_name_and_the_contents_lead_to_each_section(show):
    outcome = judged_day()
    page, _ = show(outcome)
    new = outcome.result.actions[0]
    for name, bus in (("LOAD.dairy", "dairy"), (new.element.partition(".")[2], new.bus)):
        page.fill("#find", name)
        page.press("#find", "Enter")
        assert page.inner_text("#readout").startswith(f"Bus {bus}")
    links = {a.inner_text(): a.get_attribute("href") for a in page.locator("nav a").all()}
    assert {"Map", "Orders", "Economics", "Assumptions"} <= set(links)
    assert all(page.locator(target).count() == 1 for target in links.values())


def test_the_summary_holds_no_flag_and_a_move_shows_both_poles(show, tmp_path):
    master = saved(tmp_path, chain(more="New Capacitor.old bus1=b1 kv=12.47 kvar=600"))
    outcome = outcome_of(master, horizon="auto", actions=["move:old:bus=b5"], banks=[])
    page, _ = show(outcome)
    assert "--profile" in page.inner_text("#options")
    assert "The load cycle is assumed." in page.inner_text(".verdict")
    assert "--" not in page.inner_text("#recommendation")
    down, up = page.locator(".order .site").all()
    assert (down.locator(".pin.removed").count(), up.locator(".pin.action").count()) == (1, 1)
    assert "b1" in down.locator(".labels").text_content()


def test_a_regulator_s_order_breaks_no_word_on_a_phone(show, tmp_path):
    master = saved(tmp_path, regulated(vreg=122))
    page, _ = show(
        outcome_of(master, horizon="daily", banks=[], actions=["regulator:reg:vreg=123"])
    )
    page.set_viewport_size(PHONE_PX)
    assert "compensation" in page.inner_text(".order-settings")
    assert page.evaluate(BROKEN_WORDS) == []
