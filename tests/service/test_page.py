"""The live page and the docs page, in Debian's Chromium."""

import json
import re
import shutil
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.rig import Process, pack_toml, write_config, write_table

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "needs Debian's chromium"
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        # No name resolves, so whatever works here works offline.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium, args=[*QUIET, offline])


@pytest.fixture
def page(browser):
    """A phone. Script errors and requests to other hosts fail the test."""
    page, problems = browser.new_page(viewport={"width": 360, "height": 740}), []
    page.set_default_timeout(60_000)
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("request", lambda r: r.url.startswith(("http://127.0.0.1:", "data:")) or problems.append(r.url))
    yield page
    page.close()
    assert not problems


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_it_follows_the_demo_and_says_when_the_connection_is_lost(page, tmp_path):
    with Process(tmp_path / "out", "demo", "--port", 0, "--speed", 60) as demo:
        page.goto(demo.url)
        expect(page.locator("#soc")).to_have_text(re.compile(r"^\d\d\.\d %$"))
        expect(page.locator("#soc-band")).to_contain_text("±")
        expect(page.locator("#soh-class")).to_contain_text("class")
        for part in ("#simulated", "#trigger", "#chart-soc .band", "#chart-current_a .trace"):
            expect(page.locator(part).first).to_be_visible()
        assert fits_the_screen(page)
        expect(page.locator("#learning")).to_be_hidden()
        page.get_by_role("button", name="unknown-cell").click()
        expect(page.locator("#learning-summary")).to_contain_text(
            "The voltage curve is known", timeout=60_000
        )
        assert fits_the_screen(page)

        demo.process.send_signal(signal.SIGSTOP)  # the socket stays open, and only the silence tells
        expect(page.locator("#connection")).to_contain_text("No connection")
        expect(page.locator("#soc")).to_have_text("unknown")
        demo.process.send_signal(signal.SIGCONT)
        expect(page.locator("#connection")).to_be_hidden()
        expect(page.locator("#soc")).to_contain_text("%")

        page.goto(f"{demo.url}/docs")
        page.get_by_text("/healthz", exact=True).click()
        page.get_by_text("Try it out").click()
        page.get_by_text("Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"ok": true')


def test_it_asks_for_the_token_and_is_plain_about_stale_data(page, tmp_path):
    config = write_config(tmp_path, pack_toml() + '[http]\ntoken = "sesame"')
    table = write_table(tmp_path / "drive.csv", 60)
    with table.open("a") as file:
        file.writelines(f"{second},10,,25\n" for second in range(61, 80))
    with Process(
        tmp_path / "out", "run", "--config", config, "--log", table, "--stay", "--port", 0
    ) as daemon:
        page.goto(daemon.url)
        page.fill("input", "wrong")
        page.click("button:text('Connect')")
        expect(page.locator("#connection")).to_contain_text("refused")
        page.fill("input", "sesame")
        page.click("button:text('Connect')")
        expect(page.locator("#notices")).to_contain_text("stale")
        expect(page.locator("#soc")).to_have_text("unknown")
        expect(page.locator("#signals")).to_contain_text("lost for")


def test_names_and_messages_stay_text(page, tmp_path):
    """The configuration refuses such names, but the page must not rely on that: it shows DBC text too."""
    with Process(tmp_path / "out", "run", "--config", write_config(tmp_path), "--port", 0) as daemon:
        pack = daemon.http.get("/api/v1/packs/main").json()
        pack |= {"name": MARKUP, "reason": MARKUP, "faults": [{"code": "link_down", "message": MARKUP}]}
        pack["signals"]["current"]["name"] = pack["model"]["name"] = MARKUP
        event = f"data: {json.dumps([pack, pack])}\n\n"
        page.route("**/api/v1/stream", lambda route: route.fulfill(body=event))
        page.add_init_script(
            "new MutationObserver(() => { window.injected ||= !!document.querySelector('img, .notice b') })"
            ".observe(document, { childList: true, subtree: true })"
        )
        page.goto(daemon.url)
        for part in ("#name", "#packs", "#signals", "#model"):
            expect(page.locator(part)).to_contain_text(MARKUP)
        assert page.evaluate("window.injected") is False
        assert fits_the_screen(page)
