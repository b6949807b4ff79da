"""The site and every kind of report, as Chromium shows them with no network."""

import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from manual import ROOT
from qiskit.providers.fake_provider import GenericBackendV2
from readout_truth import month
from samples import FOLDER

import qmt_plugin as qmt
from qmt_plugin.plots._plot import Plottable

CHROMIUM = os.environ.get("QMT_CHROMIUM") or next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="no Chromium is on the PATH, or named in QMT_CHROMIUM"),
]
WIDTHS = {"laptop": 1366, "phone": 375}
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
FAULTS = r"""async () => {
    document.querySelectorAll("details").forEach(one => one.open = true);
    await document.fonts.ready;
    const faults = [], root = document.documentElement;
    const main = document.querySelector("article") || document.body;
    const say = (what, node) => faults.push(`${what}: ${node.textContent.trim().slice(0, 50)}`);
    if (root.scrollWidth > root.clientWidth) faults.push("the page is wider than the window");
    for (const node of main.querySelectorAll("table, math, img")) {
        const own = node.getBoundingClientRect(), room = main.getBoundingClientRect();
        const scrolls = node.tagName === "TABLE" && node.scrollWidth > node.clientWidth + 1;
        if (scrolls || own.right > room.right + 1 || own.left < room.left - 1)
            say(`clipped ${node.tagName.toLowerCase()}`, node);
    }
    // Code keeps its lines, so on a phone it may scroll.
    for (const code of root.clientWidth > 1000 ? main.querySelectorAll("pre > code") : [])
        if (code.scrollWidth > code.clientWidth + 1) say("clipped code", code);
    for (const image of main.querySelectorAll("img"))
        if (!image.naturalWidth || !image.alt) faults.push(`broken image: ${image.alt}`);
    const texts = document.createTreeWalker(main, NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) {
        const text = texts.currentNode;
        if (!text.parentElement.closest("code, pre") && /\$|\\[a-zA-Z(\[]/.test(text.data))
            say("unrendered formula", text);
    }
    return faults;
}"""


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """A folder with the site, and a report of each kind."""
    folder = tmp_path_factory.mktemp("pages")
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder / "site"]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    results = {path.stem: qmt.load(path) for path in FOLDER.glob("v*/*.json")}
    results["instrument"] = results["instruments"].instruments[0]
    results["wide-model"] = qmt.ReadoutModel.from_backend(GenericBackendV2(40, seed=1))
    results = {name: one for name, one in results.items() if isinstance(one, Plottable)}
    assert set(Plottable.__args__) <= set(map(type, results.values()))
    results["month"] = month(156, {17: 0.06, 88: 0.02, 140: 0.03})
    chip = qmt.qibo.simulated_chip(3, seed=1)
    for levels in (2, 3):
        calibration = qmt.ReadoutCalibration(range(3), iq=True, levels=levels)
        results[f"points-of-{levels}-levels"] = calibration.run(chip, shots=500, seed=1)
    labels = [[0.97, 0.05, 0.02], [0.02, 0.93, 0.1], [0.01, 0.02, 0.88]]
    results["three-labels"] = qmt.ReadoutModel.from_assignment({0: labels, 1: labels})
    (folder / "reports").mkdir()
    for name, result in results.items():
        qmt.report(result, folder / "reports" / f"{name}.html")
    return folder


@pytest.fixture(scope="module")
def address(pages):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=pages)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def tab(address):
    """A page, with a list of what it asked of other hosts or could not load."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page, failed = browser.new_page(), []
        page.route(
            lambda url: not url.startswith(address),
            lambda route: (failed.append(route.request.url), route.abort()),
        )
        page.on("response", lambda reply: reply.status >= 400 and failed.append(reply.url))
        yield page, failed
        browser.close()


def test_nothing_is_clipped_unrendered_or_broken(pages, address, tab):
    (page, failed), faults, formulas = tab, [], 0
    for path in sorted(pages.rglob("*.html")):
        name = path.relative_to(pages).as_posix()
        if path.name == "404.html":
            continue
        for device, width in WIDTHS.items():
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(address + name)
            faults += [f"{name} on a {device}: {fault}" for fault in page.evaluate(FAULTS)]
            if folder := os.environ.get("QMT_SCREENSHOTS"):
                file = Path(folder, f"{name.replace('/', '-')}-{device}.png")
                page.screenshot(path=file, full_page=True)
        formulas += page.locator("math").count()
    assert not faults + failed, "\n".join(faults + failed)
    assert formulas > 100


def test_the_site_can_be_searched_and_its_code_is_highlighted(address, tab):
    page, _ = tab
    page.set_viewport_size({"width": WIDTHS["laptop"], "height": 800})
    page.goto(address + "site/tomography.html")
    assert page.locator(".highlight .kn").count()
    page.locator("input[name=query]").press_sequentially("twirl")
    page.locator(".md-search-result__link[href*='estimator']").first.wait_for()


def test_the_check_finds_each_kind_of_fault(tab):
    page, _ = tab
    wide = "<div style='overflow:auto'><table width=3000><td>wide</table></div>"
    page.set_content(f"{wide}<p>$x^2$</p><img alt='lost' src='data:,'>")
    assert page.evaluate(FAULTS) == [
        "clipped table: wide",
        "broken image: lost",
        "unrendered formula: $x^2$",
    ]
