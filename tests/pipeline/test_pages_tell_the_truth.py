"""The pages of a fleet in which much is missing or odd, in a real browser."""

import re
from datetime import datetime

import polars as pl
import pytest
from pypdf import PdfReader
from sound_plant import CHANNELS, DAY, INVERTERS, SYSTEM, records, where

from support import cli, run, source, sql, sunny_days, write_plant

pytestmark = pytest.mark.slow
DATA, METER, MONTH = records(92), pl.col("Meter"), pl.col("Time").dt.month()  # May to July
LAST_DAYS = (MONTH == 7) & (DAY >= 30)
LONG_NAME = "Central inverter of the north field, station 2"
TARIFF = {"price_per_kwh": 0.1, "currency": "EUR"}
POWER_CHART = "document.querySelector('[data-chart=power]')"


def _many_inverters():
    """Sixty of them, each of which has an outage of its own."""
    data, days = records(40), (pl.col("Time") - datetime(2025, 5, 1)).dt.total_days()
    inverters = {
        f"Inverter {n}": pl.col(INVERTERS[n % 4]) / 15 * ~days.is_between(3 + n // 2, 5 + n // 2) for n in range(60)
    }
    return data.drop(INVERTERS).with_columns(data.select(**inverters)).drop("Meter")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    sound = {"system": SYSTEM, "tariff": TARIFF, "tracking": {"silent_after_days": None}}
    small = {"system": {"dc_kw": 10}, "tracking": {"silent_after_days": None}, "zone": "UTC-8"}

    def add(name, data, channels=CHANNELS, **blocks):
        scada = [source(f"{name}.csv", channels=channels)]
        write_plant(folder / "plants", {f"{name}.csv": data}, name, scada=scada, **blocks)

    over = (MONTH == 7) & DAY.is_between(5, 24)
    limping = where(LAST_DAYS, INVERTERS[1], 0.0, where(over, INVERTERS[0], 0.0, DATA))
    equipment = [{"id": "Inverter 2", "name": LONG_NAME, "kind": "inverter", "columns": ["Inverter 2"]}]
    budget = {"monthly_kwh": [1_000_000] * 12, "monthly_irradiation_kwh_m2": [240] * 12}
    add("limping", where(over | LAST_DAYS, "Meter", METER * 0.75, limping), **sound, equipment=equipment, budget=budget)
    add("dead", where((MONTH == 7) & (DAY == 31), ["Meter", *INVERTERS], 0.0, DATA), **sound)
    add("many", _many_inverters(), {name: keys for name, keys in CHANNELS.items() if name != "power"}, **sound)
    roof = sunny_days("2025-05-01", 92).with_columns(pl.col("Power") / 200)
    budget = {"monthly_kwh": [1900] * 12, "monthly_irradiation_kwh_m2": [235] * 12}
    add("roof", roof.filter(MONTH != 6), source()["channels"], **small, budget=budget)
    add("blind", roof, {"power": source()["channels"]["power"]}, **small)
    (folder / "plants/broken.yaml").write_text("name: Never ran\nsystem: [")
    assert run(folder / "plants", folder / "out").exit_code == 1
    assert cli("report", "--month", "2025-06", "--plant", "roof", "--out", folder / "out").exit_code == 0
    return folder / "out"


def opened(page, out, path, width=1280):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((out / "reports" / path).as_uri())
    return " ".join(page.inner_text("body").split())


def section(text, heading, following):
    return text[text.rindex(heading) : text.rindex(following)]


def test_the_work_list_ranks_by_the_cost_of_a_day_and_names_what_goes_on(out, page):
    rows = sql(out, "SELECT plant, device, cost_per_day FROM work_list ORDER BY rank")
    daily = 0.1 * DATA.tail(30 * 96)["Meter"].sum() / 4 / 30
    assert [(row["plant"], row["device"]) for row in rows] == [("broken", None), ("dead", None), ("limping", LONG_NAME)]
    assert [row["cost_per_day"] for row in rows[1:]] == pytest.approx([daily, daily / 4], rel=0.02)
    text = opened(page, out, "index.html")
    assert "The data is old" in text and "could not be judged, and may have faults that are not listed: blind" in text
    assert "largest: outage: Inverter 1" in text
    page.get_by_role("row").filter(has_text=LONG_NAME).get_by_role("link", name="Outage", exact=True).click()
    page.locator("[data-chart=power] .ytitle", has_text=re.compile("^kW$")).wait_for()
    assert page.evaluate(f"{POWER_CHART}.layout.xaxis.range[0]").startswith("2025-07-30")
    assert page.locator("h2").first.inner_text() == "What is wrong now"
    ongoing = page.get_by_role("row").filter(has_text="ongoing").inner_text()
    assert LONG_NAME in ongoing and "Inverter 1" not in ongoing


def test_a_month_without_readings_is_an_estimate_wherever_it_is_summed(out, page):
    text = opened(page, out, "plants/roof/index.html")
    assert re.search(r"Jun 2025\* 1,900\.0 .*?≈ 1,900\.0 1,900\.0 – Jul", text)
    hours = int(re.search(r"no data for (\d+) h of daylight from 2025-06-01 to 2025-06-30", text)[1])
    assert 290 <= hours <= 360
    june = opened(page, out, "plants/roof/month-2025-06.html")
    assert "too few readings" in june and "Lost to events – not known" in june and "100.0 %" not in june
    for path in ("plants/roof/month-2025-07.html", "month-2025-07.html"):
        assert re.search(r"has made ≈ .*? of it is estimated", opened(page, out, path))


def test_a_plant_that_cannot_be_judged_is_not_called_sound(out, page):
    text = opened(page, out, "plants/blind/index.html")
    assert "could not be judged" in section(text, "Events", "Performance ")
    assert "None." not in text and "No fault is going on" not in text and "valid power and irradiance, %" not in text


def test_the_fleets_report_compares_like_with_like_and_names_every_plant(out):
    text = " ".join(
        " ".join(page.extract_text() for page in PdfReader(out / "reports/month-2025-07.pdf").pages).split()
    )
    made, budget = sql(out, "SELECT sum(measured_kwh) a, sum(budget_kwh) b FROM budget WHERE month = '2025-07-01'")[
        0
    ].values()
    assert f"{made / 1000:,.1f} MWh against {budget / 1000:,.1f} MWh, 2 of 6 plants" in text
    assert "Not processed: broken" in text and "Without readings for this month: many" in text


def test_a_small_plants_bridge_adds_up_in_one_unit(out, page):
    text = opened(page, out, "plants/roof/month-2025-07.html")
    labels = page.locator("figure svg text").all_text_contents()
    budget, *steps, measured = (float(label.replace(",", "").replace("−", "-")) for label in labels[2::2])
    assert budget + sum(steps) == pytest.approx(measured, abs=1e-6) and "MWh" not in text


def test_a_heat_map_shows_whole_names_on_its_axis_and_on_hover(out, page):
    opened(page, out, "plants/limping/index.html")
    image = page.locator("[data-chart=equipment] .hm image")
    image.evaluate("image => image.scrollIntoView({block: 'center'})")
    ticks = page.locator("[data-chart=equipment] .ytick")
    tick = ticks.filter(has_text="north field")
    assert tick.text_content().replace(" ", "") == LONG_NAME.replace(" ", "")
    box, row = image.bounding_box(), tick.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, row["y"] + row["height"] / 2)
    page.locator(".hovertext", has_text=LONG_NAME).wait_for()


def test_a_heat_map_of_one_row_fills_its_row(tmp_path, page):
    write_plant(tmp_path / "plants", {"data.csv": sunny_days(days=40)})
    run(tmp_path / "plants", tmp_path / "out")
    opened(page, tmp_path / "out", "index.html")
    image = page.locator("[data-chart=fleet] .hm image")
    image.scroll_into_view_if_needed()
    plot = page.locator("[data-chart=fleet] .nsewdrag").bounding_box()
    assert image.bounding_box()["height"] == pytest.approx(plot["height"], abs=2) and plot["height"] > 20
    image.click(force=True)
    page.wait_for_url("**/plants/plant/index.html")


def test_the_events_of_many_inverters_do_not_cover_the_chart(out, page):
    opened(page, out, "plants/many/index.html")
    page.locator("[data-chart=power] .ytitle").wait_for()
    shapes = page.evaluate(f"{POWER_CHART}.layout.shapes")
    assert sql(out, "SELECT count(*) n FROM events WHERE plant = 'many'") == [{"n": 60}]
    assert 0 < sum(shape["y1"] - shape["y0"] for shape in shapes) < 0.1


@pytest.mark.parametrize("width", [390, 800, 1280])
def test_no_table_is_cut_off_and_every_page_names_its_time_zone(out, page, width):
    clipped = "[...document.querySelectorAll('.scroll')].filter(box => box.scrollWidth > box.clientWidth + 1).length"
    for path in ("index.html", "month-2025-07.html", "plants/limping/index.html", "plants/roof/month-2025-07.html"):
        text = opened(page, out, path, width)
        assert (page.evaluate(clipped), page.evaluate("document.documentElement.scrollWidth")) == (0, width), path
        assert "UTC" in text[:400] and not re.search(r"\de\+\d", text)


def test_a_swipe_over_a_chart_scrolls_the_page(out, page):
    phone = page.context.browser.new_context(viewport={"width": 390, "height": 700}, has_touch=True, is_mobile=True)
    page = phone.new_page()
    page.goto((out / "reports/plants/limping/index.html").as_uri() + "#power")
    page.locator("[data-chart=power] .ytitle").wait_for()
    chart = page.locator("[data-chart=power]")
    chart.scroll_into_view_if_needed()
    box, span, top = chart.bounding_box(), page.evaluate(f"{POWER_CHART}.layout.xaxis.range"), page.evaluate("scrollY")
    touch, x, y = phone.new_cdp_session(page), box["x"] + 200, box["y"] + 280
    for step in range(11):
        point = {"x": x + 4 * step, "y": y - 15 * step}
        touch.send("Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": [point]})
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    moved = "top => new Promise(done => { const look = () => scrollY > top + 50 ? done(true) : setTimeout(look, 20); look(); setTimeout(done, 20000, false); })"  # noqa: E501
    assert page.evaluate(moved, top) and page.evaluate(f"{POWER_CHART}.layout.xaxis.range") == span


def test_a_plants_page_has_a_navigation_whose_links_all_lead_somewhere(out, page):
    opened(page, out, "plants/limping/index.html")
    targets = page.locator("nav.contents a").evaluate_all("links => links.map(link => link.hash)")
    assert len(targets) > 8 and all(page.locator(f"h2{target}").count() == 1 for target in targets)
