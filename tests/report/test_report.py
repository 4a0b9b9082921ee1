"""The pages themselves: what they say, that users' text stays text, and that a browser shows them."""

import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

import dbfe_fem
from dbfe_fem.errors import Notice

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
ROD = """
mesh = {box = [[0], [1]], cells = [4]}
time = {end = 1, step = 0.25}
parameters.a = {prior = "normal", mean = 1, std = 0.5}
parameters.b = {prior = "uniform", low = 0, high = 2}
fields.g = {kernel = "matern32", std = 0.1, length = 1, modes = 2}
equation = {diffusivity = 1, source = "a + g", initial = "b"}
probes = {points = [[0.5]]}
"""
OBSERVED = """
observations = {file = "readings.csv", noise = 0.05}
discrepancy = {variance = {shape = 6, scale = 0.001}, strength = {shape = 6, rate = 2}}
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.links = [], "", []
        self.feed(html)
        assert "could not be drawn" not in self.text
        assert all(link.startswith(("#", "data:image/png")) for link in self.links)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def load(folder, text):
    (folder / "case.toml").write_text(text)
    return dbfe_fem.load(folder / "case.toml")


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("rod"), np.random.default_rng(0)
    rows = [
        f"{x},{t},{0.7 + 1.2 * t + rng.normal(0, 0.05)}" for x in (0.2, 0.8) for t in (0.25, 0.5, 0.75, 1)
    ]
    (folder / "readings.csv").write_text("\n".join(["x,t,value", *rows]))
    return dbfe_fem.calibrate(load(folder, ROD + OBSERVED), seed=1)


def test_an_unverified_calibration_says_so_before_any_number(calibration):
    outcome = replace(calibration.outcome, verdict="unverified", reason="The reason.")
    result = replace(calibration, outcome=outcome, warnings=(Notice("code", "The warning."),), expansions=())
    text = Page(result.page()).text
    order = ["Unverified: do not rely", "The reason.", "The warning.", "90% interval", "Residuals:"]
    order += ["The discrepancy is", "Healthy chains", "The rounds"]
    assert [text.index(words) for words in order] == sorted(text.index(words) for words in order)
    shown = re.search(r"R-hat\s+a\s+(\S+)", text)[1]
    assert float(shown) == pytest.approx(result.draws["a"].mean(), abs=0.01)


@pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on PATH")
def test_a_browser_shows_the_verdict_and_the_pictures(calibration, tmp_path):
    (tmp_path / "report.html").write_text(calibration.page(), encoding="utf-8")
    flags = [
        "--headless",
        "--window-size=1060,1500",
        "--no-first-run",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    flags += [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    files = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [CHROMIUM, *flags, *files, (tmp_path / "report.html").as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    pixels = np.array(Image.open(tmp_path / "shot.png").convert("RGB"))
    verdict_green, posterior_blue = (0xEB, 0xF7, 0xF0), (0x1F, 0x6F, 0xB2)
    assert (pixels[:300] == verdict_green).all(axis=2).mean() > 0.15
    assert (pixels[500:] == posterior_blue).all(axis=2).sum() > 5000


def test_hostile_names_stay_text(tmp_path):
    name = '"><script>alert(1)</script> {{ 7*7 }} $\\nonsense{$'
    problem = load(tmp_path, ROD + "# </pre><script>alert(2)</script>")
    problem.domain.boundaries[name] = problem.domain.boundaries["left"]
    parameters = {**problem.parameters, "$\\nonsense{$": problem.parameters["a"]}
    problem = replace(problem, name=name, parameters=parameters, notices=(Notice(name, name),))
    page = Page(dbfe_fem.check(problem).page())
    assert "script" not in page.tags
    assert page.text.count(name) >= 5 and "</pre><script>alert(2)" in page.text


def test_only_an_expansion_has_sobol_indices(tmp_path):
    problem = load(tmp_path, ROD)
    assert "Sobol indices" in Page(dbfe_fem.propagate(problem, seed=1).page()).text
    text = Page(dbfe_fem.propagate(problem, method="mc", samples=5, seed=1).page()).text
    assert "Monte Carlo" in text and "Sobol" not in text and "eigenfield" not in text


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_bare_case_with_a_constant_solution(tmp_path, dimension):
    mesh = f"mesh = {{box = [{[0] * dimension}, {[1] * dimension}], cells = {[2] * dimension}}}"
    problem = load(tmp_path, mesh + "\ntime = {end = 1, step = 1}\nequation = {diffusivity = 1, initial = 3}")
    assert Page(dbfe_fem.simulate(problem).page()).tags.count("img") == 1
    assert Page(dbfe_fem.check(problem).page()).tags.count("img") == (2 if dimension == 3 else 1)
