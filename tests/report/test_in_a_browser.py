"""A large report with awkward names, as Chromium shows it. Only local files are opened."""

import os
import re
import shutil

import numpy as np
import pytest
from results.known_runs import DISTRUST, store_draws

import mfabc_hpc as mfabc
from mfabc_hpc.report.figures.style import STYLE

pytestmark = pytest.mark.slow
LAPTOP, PHONE = 1280, 360
BROWSERS = "chromium-headless-shell", "chromium"
NO_NETWORK = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]

LONG_NAME = "a_rate_with_a_very_long_name_that_has_no_place_at_which_to_break_it"
CONDITIONS = (
    "control",
    "<script>console.error(1)</script>",
    '"><u>quoted</u>',
    "10 µM &amp; <!-- heat",
    "$x_$ </td></table>",
    "W" * 60,
)
FILE_NAME, WARNING = "<u>run &lt; file.toml", f"{DISTRUST}: <u>a stored warning</u>."
BIRTHS = [f"birth_{number}" for number in range(1, 6)]
TRUTH = dict.fromkeys([*BIRTHS, LONG_NAME], 4.0) | {"λ": 0.5, "k_on": 2.0, "k_off": 2.0}
TRUTH |= {"tiny": 3e-7, "huge": 2e7, "idle": 1.0}

FAULTS_OF_LAYOUT = """() => {
  const page = document.documentElement, all = query => [...document.querySelectorAll(query)];
  all("details").forEach(each => each.open = true);
  const sticksOut = each => each.getBoundingClientRect().right > page.clientWidth + 1;
  const scrolls = each => each.scrollWidth > each.clientWidth + 1;
  const isBroken = ({naturalWidth, naturalHeight, width, height}) =>
    !naturalWidth || Math.abs(width / height / (naturalWidth / naturalHeight) - 1) > 0.02;
  return {
    "overflow": scrolls(page) || all("body *:not(.wide *)").some(sticksOut),
    // Only a long table on a phone may scroll within its own box.
    "scrolling table": all(innerWidth > 600 ? ".wide" : ".wide:not(#details *)").some(scrolls),
    "broken figure": all("img").some(isBroken),
    "text as markup": all("script, u").length > 0,
  };
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        stop = pytest.fail if os.environ.get("MFABC_REQUIRE_BROWSER") else pytest.skip
        stop(f"there is no Chromium: install Debian's {BROWSERS[0]}")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=NO_NETWORK)


def write_problem(folder):
    """Immigration and death, with a birth rate for each condition and data at their means."""
    priors = [
        f'"{name}" = {{ prior = "log-uniform", lower = {value / 100}, upper = {value * 100} }}'
        for name, value in TRUTH.items()
    ]
    settings = [
        f"'{condition}' = {{ birth = '{name}' }}"
        for condition, name in zip(CONDITIONS, [*BIRTHS, LONG_NAME], strict=True)
    ]
    rows = [
        f'"{condition.replace(chr(34), 2 * chr(34))}",{time},{mean},{mean},30'
        for condition in CONDITIONS
        for time in (0.5, 2, 5)
        for mean in [8 * -np.expm1(-time / 2)]
    ]
    (folder / "data.csv").write_text("\n".join(["condition,time,mean,variance,n", *rows]))
    lines = [
        "[model]\nspecies = { X = 0 }\nreactions = [",
        '{ equation = "-> X", rate = "birth * k_on / k_off + 0.001 * idle" },',
        '{ equation = "X ->", rate = "λ + tiny + 1 / huge" }]',
        "[parameters]\nbirth = 1",
        *priors,
        "[conditions]",
        *settings,
        '[data]\nfile = "data.csv"\nobserve = "X"\ndesign = "snapshot"',
        '[sampler]\nmethod = "synthetic-likelihood"',
    ]
    (folder / FILE_NAME).write_text("\n".join(lines))
    return folder / FILE_NAME


@pytest.fixture(scope="module")
def report(browser, tmp_path_factory):  # with no browser, nothing need be drawn
    """Of k_on and k_off, only the ratio is fixed, and `idle` repeats its prior."""
    folder, random = tmp_path_factory.mktemp("report"), np.random.default_rng(1)
    draws = {name: value * random.lognormal(0, 0.05, 1000) for name, value in TRUTH.items()}
    shared, draws["idle"] = np.exp(random.uniform([[-2], [-4.6]], [[2], [4.6]], (2, 1000)))
    draws["k_on"] *= shared
    draws["k_off"] *= shared
    store_draws(folder / "run", mfabc.load_problem(write_problem(folder)), draws, [WARNING])
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(STYLE, "savefig.dpi", 50)
        return mfabc.reduce(folder / "run", quiet=True).out / "report.html"


def visit(browser, path, width):
    """The page's faults, its text, and its number of figures."""
    messages, requests = [], []
    with browser.new_context(viewport={"width": width, "height": 740}, offline=True) as context:
        page = context.new_page()
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", lambda error: messages.append(error.message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        found = page.evaluate(FAULTS_OF_LAYOUT)
        text, figures = page.inner_text("body"), page.locator("figure img").count()
    found["console error"] = messages
    found["request"] = [url for url in requests[1:] if not url.startswith("data:")]
    return {fault for fault, evidence in found.items() if evidence}, text, figures


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_page_has_no_fault_and_shows_names_as_they_were_written(browser, report, width):
    faults, text, figures = visit(browser, report, width)
    assert faults == set()
    assert figures == len(list(report.parent.glob("figures/*.png"))) > 2
    assert [name for name in (*TRUTH, *CONDITIONS, FILE_NAME, WARNING) if name not in text] == []
    order = "Do not rely", "down: k_on, k_off and idle", WARNING, "90% interval", "Priors"
    assert sorted(order, key=text.index) == list(order)


@pytest.mark.parametrize(
    ("fault", "pattern", "replacement"),
    [
        ("overflow", r"overflow-wrap: anywhere;", ""),
        ("scrolling table", r"min-width: 6em", "min-width: 60em"),
        ("broken figure", r"base64,.{40}", "base64,"),
        ("text as markup", r"&lt;(/?u)&gt;", r"<\1>"),
        ("console error", r"<footer>", '<footer><img src="beside.png">'),
        ("request", r"<meta http-equiv.*", '<link rel="stylesheet" href="beside.css">'),
    ],
)
def test_each_check_fails_on_a_page_that_is_spoilt(browser, report, fault, pattern, replacement):
    spoilt = report.with_name("spoilt.html")
    spoilt.write_text(re.sub(pattern, replacement, report.read_text()))
    assert fault in visit(browser, spoilt, PHONE)[0]
