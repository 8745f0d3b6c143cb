import asyncio
import json

from policies.settings import PolicySettings
from tests.browser import chromium
from tests.flashemu.test_wear_formats import READINGS
from tests.proxy.support import cache_in

POLICY = PolicySettings(capacity_bytes=2**22, miss_target=0.3, warm_up_requests=1000)
BACKGROUND = "getComputedStyle(document.body).backgroundColor"


def shows_an_empty_cache(browser, service):
    browser.open(service.admin_url)
    browser.wait_for("#notices", f"No requests yet. Send some to {service.listen_url}")
    assert browser.texts("#state") == ["live"]
    assert len(browser.texts(".empty")) == 6
    assert len(browser.texts(".cell.unworn")) == len(browser.texts(".cell")) > 0


def shows_the_traffic_without_a_reload(browser):
    browser.wait_for("#results [data-key=hit]", "Hit3075.0%")
    assert browser.texts("#miss-tile strong, #miss-tile p") == [
        "25.0%",
        "within the target of 30.0%",
    ]
    assert browser.texts("#stored-tile strong") == ["40\N{NO-BREAK SPACE}KiB"]
    assert browser.texts("#causes [data-key=never_seen]") == ["Never seen10100.0%"]
    assert browser.texts("#miss-chart .legend span") == ["miss ratio", "target 30.0%"]
    assert browser.texts("#retention-note")[0].startswith("10 writes")
    assert browser.texts("#disk-tile strong")[0].endswith("iB/day")
    charts = (f"#{name}-chart polyline" for name in ("miss", "disk", "damage"))
    for drawn in (*charts, ".column", ".cell.worn"):
        assert browser.texts(drawn), drawn
    assert not browser.evaluate("/NaN|undefined|Infinity/.test(document.body.innerHTML)")


def plots_what_another_target_would_cost(browser):
    for chart in ("#tradeoff-bytes", "#tradeoff-life"):
        browser.wait_for(f"{chart} .legend", "lately ")
        assert browser.texts(f"{chart} polyline")
        assert len(browser.texts(f"{chart} .present")) == 1
    assert not browser.evaluate("/NaN|undefined|Infinity/.test(document.body.innerHTML)")


def writes_wear_as_the_commands_do_and_paints_it_against_endurance(browser):
    lives_s = [min(life_s, 1e30) for life_s, _, _ in READINGS]
    formats = f"(module) => {lives_s}.map((each) => [module.life(each), module.wear(each)])"
    written = browser.evaluate(f"import('./page/format.js').then({formats})")
    assert written == [[life, wear] for _, life, wear in READINGS]
    shades = "[...document.querySelectorAll('.cell.worn')].map((c) => c.getAttribute('style'))"
    assert set(browser.evaluate(shades)) == {"--share: 0.0%;"}


def fits_a_phone_and_follows_the_colour_scheme(browser):
    browser.resize(340)
    assert browser.evaluate("document.documentElement.scrollWidth") <= 340
    browser.prefer("light")
    light = browser.evaluate(BACKGROUND)
    browser.prefer("dark")
    assert browser.evaluate(BACKGROUND) != light


def needs_nothing_from_outside(browser, service):
    loaded = browser.evaluate("performance.getEntriesByType('resource').map((each) => each.name)")
    assert {url.partition("/page/")[0] for url in loaded} == {service.admin_url}
    assert browser.errors() == []


def another_site_can_neither_purge_nor_read(browser, service):
    browser.open(service.admin_url.replace("127.0.0.1", "other.test"))
    assert "unknown Host" in browser.texts("body")[0]
    browser.open(service.listen_url.replace("127.0.0.1", "other.test") + "/healthz")
    for mode in ("no-cors", "cors"):
        request = {"method": "POST", "mode": mode, "body": '{"prefix": "/"}'}
        request["headers"] = {"Content-Type": "application/json"}
        call = f"fetch('{service.admin_url}/purge', {json.dumps(request)})"
        browser.evaluate(f"{call}.catch(() => null).then(() => null)")


async def test_the_status_page_in_a_browser(tmp_path):
    # One test, since a browser is slow to start. Its calls block, and the cache shares this loop.
    with chromium(tmp_path / "profile") as browser:
        check = asyncio.to_thread
        async with cache_in(tmp_path, POLICY) as cache:
            await check(shows_an_empty_cache, browser, cache.service)
            for number in range(40):
                cache.clock.advance(0.5)
                await cache.get(f"/{number % 10}")
                cache.service.board.record()
            await check(shows_the_traffic_without_a_reload, browser)
            await check(writes_wear_as_the_commands_do_and_paints_it_against_endurance, browser)
            for number in range(60):
                cache.clock.advance(0.5)
                await cache.get(f"/{number % 10}")
            await check(plots_what_another_target_would_cost, browser)
            await check(fits_a_phone_and_follows_the_colour_scheme, browser)
            await check(needs_nothing_from_outside, browser, cache.service)
            await check(another_site_can_neither_purge_nor_read, browser, cache.service)
            assert await cache.get("/0")
            await check(browser.open, cache.service.admin_url)
            await check(browser.wait_for, "#state", "live")
        browser.wait_for("#notices", "darecache does not answer. These figures are from")
