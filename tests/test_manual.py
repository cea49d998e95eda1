"""The manual, held to the product: its examples run, its links lead somewhere, it lacks no name."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

import airmean
from airmean.cli.app import app
from airmean.emulator.settings import AirSettings
from airmean.experiment.keys import READER_KEYS
from airmean.experiment.schema import all_keys
from airmean.sdr.settings import SignalSettings

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[a-z]*/README.md")])
COMMANDS = get_command(app)


def text_of(page):
    return (ROOT / page).read_text()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def command_lines(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("airmean ")]


def assert_parses(name, *arguments):
    command = COMMANDS.commands[name]
    assert command.make_context(name, list(arguments)).params


@pytest.fixture
def checkout(tmp_path):
    for folder in "sim", "sdr":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    return tmp_path


def test_the_readmes_commands_run(cli, checkout):
    lines = command_lines("README.md")
    for arguments in lines:  # CI's check of the wheel runs the whole demo.
        cli(*arguments, *["--rounds", 10] * ("sdr/demo.toml" in arguments))
    assert len(list(checkout.glob("runs/*/report.html"))) == len(lines) > 0


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/api.md",
        "docs/rules.md",
        pytest.param("docs/software-air.md", marks=pytest.mark.libiio),
    ],
)
def test_the_python_examples_run(python, checkout, page):
    assert python("-c", "".join(blocks(page, "python")), cwd=checkout)


@pytest.mark.slow
def test_the_page_on_rules_leads_to_a_run_that_finds_the_largest_value(cli, checkout):
    (checkout / "rise.py").write_text(blocks("docs/rules.md", "python")[0])
    for arguments in command_lines("docs/rules.md"):
        cli(*arguments)
    ends = airmean.load_results(checkout / "runs/rise").best.curves.final_values
    assert ends == pytest.approx(
        max(airmean.read_values(checkout / "sdr/readings.csv").values()), abs=0.3
    )


@pytest.mark.slow
def test_the_tutorial_leads_to_a_figure(cli, checkout):
    """All but the lines that name radios, with fewer rounds."""
    for name, *arguments in command_lines("docs/tutorial.md"):
        if "--carrier-hz" not in arguments:
            repeats = ["--repeats", 2] * ("--repeats" in arguments)
            shorter = {"run": ["--rounds", 4, "--bins", 16], "simulate": ["--rounds", 4]}
            cli(name, *arguments, *shorter.get(name, []), *repeats)
    assert list(airmean.load_results(checkout / "runs/compared").schemes) == [
        "ac-pcss",
        "dpgd-pcss",
        "tuned",
    ]
    assert (checkout / "runs/compared/errors.pdf").stat().st_size


def test_the_example_files_load(tmp_path):
    (tmp_path / "plan.json").write_text(blocks("docs/formats.md", "json")[0])
    (tmp_path / "lab.toml").write_text(blocks("docs/cli.md", "toml")[0])
    assert airmean.load_plan(tmp_path / "plan.json").rounds == 500
    assert airmean.load_experiment(tmp_path / "lab.toml").gains == tmp_path / "links.csv"


def test_every_command_line_parses():
    """Only parsed, since many name radios and hosts."""
    for page in PAGES:
        for arguments in command_lines(page):
            assert_parses(*arguments)
    for name, command in COMMANDS.commands.items():
        example = shlex.split(command.epilog.removeprefix("Example: airmean "))
        assert example[0] == name
        assert_parses(*example)


def test_every_link_leads_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page, file)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/api.md", airmean.__all__),
        ("docs/cli.md", list(COMMANDS.commands)),
        ("docs/cli.md", {key.partition(".")[0] for key in all_keys()} - {*READER_KEYS}),
        ("docs/inputs.md", READER_KEYS),
        ("docs/radios.md", SignalSettings.__struct_fields__),
        ("docs/software-air.md", set(AirSettings.__struct_fields__) - {"ideal"}),
        ("docs/simulator.md", airmean.BenchModel.__struct_fields__),
    ],
)
def test_no_name_is_left_out(page, names):
    assert set(names) <= set(re.findall(r"`\[?([\w-]+)\]?`", text_of(page)))
