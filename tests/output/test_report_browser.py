"""The report in headless Chromium, driven over a pipe by the DevTools protocol."""

import json
import os
import select
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import pyro_contagion as pc

NAMES = ("chromium", "chromium-browser", "google-chrome")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
]
MARKUP = ["</script><b>bold</b>", '"><img src=x>', "a & b", "$x^$", "遺伝子", "__proto__"]


class Browser:
    def __init__(self, program, profile):
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        # Chromium reads commands from descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program]
        command += [*FLAGS, *as_root, f"--user-data-dir={profile}"]
        self.process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.unread, self.events, self.session = b"", [], {}
        target = self.send("Target.createTarget", url="about:blank")
        self.session = self.send("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has stopped"
            self.unread += chunk
        text, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(text))
        return self.events[-1]

    def send(self, method, **params):
        message = {"id": 1, "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while "id" not in (answer := self.receive()):
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path, width=1280):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)
        self.events.clear()
        self.send("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()

    def run(self, script):
        answer = self.send("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        found = f"document.querySelectorAll({json.dumps(selector)})"
        return self.run(f"[...{found}].map((element) => element.textContent)")

    def click(self, selector):
        self.run(f"document.querySelector({json.dumps(selector)}).click()")

    def search(self, text):
        self.run("document.getElementById('search').select()")
        self.send("Input.insertText", text=text)

    def column(self, number):
        return self.texts(f"#gene-table td:nth-child({number})")

    def close(self):
        self.process.terminate()
        self.process.communicate()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, NAMES)), None)
    if program is None or sys.platform == "win32":
        pytest.skip("needs chromium on PATH, on Linux or macOS")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def fit():
    table = pc.simulate(pc.DiNB(3), 200, 6, seed=1, replicates=2, alpha=0.2).data.table.copy()
    table.index = [*MARKUP, *table.index[len(MARKUP) :]]
    table.loc["faint"] = 1
    epochs = pd.DataFrame({"arm": ["<i>a</i>"] * 6 + ["b"] * 6, "time": [0, 0, 2, 2, 8, 8] * 2})
    data = pc.Counts(table, epochs.set_axis(table.columns), None).filter(min_count=2)
    return pc.fit(pc.DiNB(3), data, "cavi", n_starts=2)


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    sets = {MARKUP[0]: fit.labels.index[fit.labels == "theme_1"][:30]}
    return pc.report(
        fit,
        tmp_path_factory.mktemp("report") / "report.html",
        title=MARKUP[1],
        enrichment=pc.enrich(fit, sets),
        predictive=pc.check_predictive(fit, n_draws=10),
        stability=pc.stability(fit, n_resamples=1, n_seeds=0, n_jobs=1),
    )


@pytest.fixture
def page(browser, path):
    browser.open(path)
    yield browser
    assert browser.seen("Runtime.exceptionThrown") == []
    assert browser.seen("Log.entryAdded") == []


def test_the_page_loads_only_itself_and_every_figure_decodes(page, path):
    urls = {event["request"]["url"] for event in page.seen("Network.requestWillBeSent")}
    assert {url for url in urls if not url.startswith("data:")} == {path.as_uri()}
    widths = page.run("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) == 8
    assert min(widths) > 200


def test_users_text_stays_text(page):
    assert page.texts("h1") == [MARKUP[1]]
    assert page.texts("#theme-1 .sets td")[0] == MARKUP[0]
    for gene in MARKUP:
        page.search(gene)
        assert page.column(1) == [gene]
    assert page.texts("b, i, img[src=x]") == []


def test_a_row_shows_the_fits_numbers(page, fit):
    page.search("GENE_17")
    assert page.column(1)[0] == "gene_17"  # before gene_170 and its like
    assert page.texts("#found") == ["1–11 of 11"]
    assert f"theme_{page.column(2)[0]}" == fit.labels["gene_17"]
    assert page.column(4)[0] == f"{fit.memberships.loc['gene_17'].max():.2f}"
    assert page.column(7)[0] == f"{fit.data.table.loc['gene_17'].mean():.0f}"


def test_a_pasted_list_finds_its_genes_and_explains_the_dropped(page):
    page.search("gene_20, gene_31 faint absent")
    assert sorted(page.column(1)) == ["gene_20", "gene_31"]
    assert page.texts("#dropped") == ["Not fitted: faint (below 2 in every library)."]
    page.search("absent")
    assert page.texts("#found") == ["No gene matches"]


def test_a_card_leads_to_all_of_its_genes_page_by_page(page, fit):
    page.click("#theme-2 [data-theme]")
    listed = page.column(1)
    while not page.run("document.getElementById('next').disabled"):
        page.click("#next")
        listed += page.column(1)
    assert sorted(listed) == sorted(fit.labels.index[fit.labels == "theme_2"])
    page.click("#theme-3 [data-gene]")
    assert page.column(1)[0] == page.texts("#theme-3 [data-gene]")[0]


def test_sorting_and_the_filter_for_switches(page, fit):
    means = fit.data.table.mean(axis=1)
    for expected in (means.idxmax(), means.idxmin()):
        page.click("[data-sort=count]")
        assert page.column(1)[0] == expected
    switches = pc.stability(fit, n_resamples=0, n_seeds=0).switches
    page.click("#switching")
    assert page.texts("#found")[0].endswith(f" of {switches.index.nunique()}")
    gene = switches.index.drop_duplicates(keep=False)[0]
    page.search(gene)
    start, end, *epochs = (cell.split("_") for cell in switches.loc[gene].iloc[:4])
    before, after = (f"time {time} ({arm})" for arm, time in epochs)
    assert page.column(9)[0] == f"{start[1]} {before} → {end[1]} {after}"


def test_the_page_fits_a_phone(browser, path):
    browser.open(path, width=380)
    assert browser.run("document.documentElement.scrollWidth") <= 380
