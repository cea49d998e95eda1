"""The report, as a real browser shows it."""

import os
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

import airmean

RUN = Path(__file__).parents[1] / "files/released/1/run"
HOSTILE = ["<script>document.title='run'</script>", "$\\broken{$", "[bold]\x1b[2J", "节点"]

# Chromium reports what the page became, once it has loaded and been laid out.
PROBE = """<iframe src="report.html" style="width: 390px" onload="
    const page = this.contentDocument;
    document.body.textContent = [
        'title: ' + page.title,
        'drawn: ' + [...page.images].map(image => image.naturalWidth > 500),
        'fits: ' + (page.documentElement.scrollWidth <= 390),
        page.body.innerText,
    ].join('\\n');
"></iframe>"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.targets = "", set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.targets += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def dry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    rows = (f'"{name}",{30 * at},{at % 2}\n' for at, name in enumerate(HOSTILE))
    (folder / "places.csv").write_text("node,x,y\n" + "".join(rows), encoding="utf-8")
    keys = {"scheme": ["dpgd", "ac"], "rounds": 50, "realizations": 16}
    experiment = airmean.load_experiment(positions=folder / "places.csv", **keys)
    airmean.simulate(experiment, out=folder / "dry")
    return folder / "dry"


def test_it_is_one_file_and_names_stay_text(dry):
    page = Page((dry / "report.html").read_text(encoding="utf-8"))
    assert all(target.startswith("data:") for target in page.targets)
    assert "svg" in page.tags and "script" not in page.tags
    assert HOSTILE[0] in page.text and "\x1b" not in page.text
    assert "airmean simulate experiment.toml" in page.text


@pytest.mark.browser
def test_an_overlay_of_a_dry_run_and_a_run_in_chromium(dry, tmp_path):
    airmean.report(dry, RUN, out=tmp_path / "both")
    (probe := tmp_path / "both/probe.html").write_text(PROBE)
    flags = [
        *("--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files"),
        *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
        *("--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}"),
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    command = ["chromium", *flags, "--dump-dom", probe.as_uri()]
    shown = Page(subprocess.run(command, capture_output=True, text=True, check=True).stdout).text
    assert "title: airmean: simulation and loopback\n" in shown
    assert "drawn: true,true,true,true,true\n" in shown and "fits: true\n" in shown
    for words in HOSTILE[0], "of the starting error", "differ in their nodes", "planned tuned":
        assert words in shown


def test_results_are_saved_before_any_figure_is_drawn(dry, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("airmean.views.report.trajectories", fail)
    results = airmean.load_results(dry)
    with pytest.raises(MemoryError):
        airmean.publish(results, tmp_path)
    assert airmean.load_results(tmp_path).best.curves.final_ce == results.best.curves.final_ce
