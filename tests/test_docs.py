"""The manual against the product."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from helpers import ROOT, SAMPLES, run_commands, tweezer
from ruamel.yaml import YAML
from typer.main import get_command

import tweezer_hil as th
from tweezer_hil.cli.app import add_backends_commands, app
from tweezer_hil.config.load import parse_assignments

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def follow(page):
    """Do as a page says, from top to bottom. Returns the verdicts that its commands print."""
    text, names, printed = (ROOT / page).read_text(encoding="utf-8"), {}, ""
    for before, language, code in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.DOTALL):
        if file := re.search(r"(?:Save (?:it|this) as|at the end of) `(.*?)`", before):
            with Path(file[1]).open("a", encoding="utf-8") as stream:
                stream.write(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh" and code.startswith("tweezer") and "--watch" not in code:  # test_page.py watches.
            printed += run_commands(code)
    return re.findall(r"(?m)^(\w+): ", printed)


def test_the_first_hour():
    assert follow("docs/first-hour.md") == ["pinned", "drifting", "pinned", "pinned"]
    assert (th.analyze("moved").position - 24 + 12) % 24 - 12 == pytest.approx(0, abs=1)
    assert all(Path(name).exists() for name in ("moved.gif", "moved.h5", "best-ks/sweep.png", "runs/first/report.html"))


@pytest.mark.parametrize(
    ("page", "verdicts", "made"),
    [
        ("figures", 2, ["overview.svg", "overview.pdf", "gains.pdf", "nodes.pdf", "ring.gif"]),
        ("control", 1, ["smoothing/results.csv"]),
        ("models", 1, ["rayleigh/sweep.png"]),
        ("sweeps", 0, ["gains/sweep.png", "ks/results.csv", "lifetimes/sweep.png"]),
    ],
)
def test_a_how_to_works_as_written(page, verdicts, made):
    assert follow(f"docs/{page}.md") == ["pinned"] * verdicts
    assert [name for name in made if not Path(name).exists()] == []
    if page == "control":
        assert subprocess.run([sys.executable, "-m", "pytest", "-q", "test_my_law.py"]).returncode == 0


def test_the_page_on_networks_works_as_written():
    assert len(follow("docs/networks.md")) == 3
    for folder, likeness in (("antiphase", -1), ("in-phase", 1), ("kicked", -1)):
        assert np.corrcoef(th.Run(folder).x[-2400:].T)[0, 1] == pytest.approx(likeness, abs=0.1)
    (clocked,) = map(th.Run, Path("runs").iterdir())
    assert np.abs(np.fft.rfft(clocked.x[-4800:], axis=0))[1:].argmax(axis=0).tolist() == [399, 399]  # 20 Hz


def test_the_page_on_backends_works_as_written():
    shutil.copytree(ROOT / "examples", "examples")
    assert follow("docs/backends.md") == ["pinned"]
    assert subprocess.run([sys.executable, "-m", "pytest", "-q", "test_mine.py"]).returncode == 0


def test_the_examples_that_the_first_manual_had_are_still_those():
    """test_promises.py runs them. One that changes needs a test of its own here."""
    kept = {file.read_text(encoding="utf-8") for file in (SAMPLES / "manual-1").glob("*.*")}
    shown = [blocks(f"docs/{page}.md", "python")[0] for page in ("run-folder", "running")]
    assert {*shown, blocks("docs/files.md", "sh")[0]} <= kept


def test_the_pieces_of_configs_are_sound():
    (weights,), (outputs,) = blocks("docs/models.md", "toml"), blocks("docs/control.md", "toml")
    assert th.load_config("vdp12", {"ring.weights": tomllib.loads(weights)["ring"]["weights"]}).ring.weights
    assert th.load_config("vdp12", tomllib.loads(outputs)).output_names == ("minus", "plus", "heater")


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda file: file.name)
def test_each_example_is_short_public_and_ends_pinned(example):
    text = example.read_text(encoding="utf-8")
    assert len(text.splitlines()) < 60
    assert set(re.findall(r"\bth\.(\w+)", text)) <= set(th.__all__)
    assert "tweezer_hil." not in text
    printed = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True).stdout
    assert re.search(r"(?m)^pinned: ", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_has_the_options_that_it_is_shown_with(page):
    add_backends_commands()
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line, comments=True)
        command = get_command(app)
        while program == "tweezer" and hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        if program == "tweezer":
            given = command.make_context("tweezer", words).params
            parse_assignments(given.get("assignments") or [])


def test_every_option_is_documented():
    add_backends_commands()
    text, commands = "".join(page.read_text(encoding="utf-8") for page in PAGES), get_command(app).commands
    commands = [*commands.values(), *commands["emulate"].commands.values()]
    options = {option for command in commands for each in command.params for option in each.opts if "--" in option}
    assert [option for option in sorted(options) if option not in text] == []


def test_help_groups_every_command_by_task():
    add_backends_commands()
    text = tweezer("--help").stdout
    assert sorted(re.findall(r"(?m)^  (\w+)  ", text)) == sorted(get_command(app).commands)
    assert "other packages" not in text
    assert re.search(r"ready:\n  check .*\n  calibrate ", text)


def test_every_public_name_and_page_is_listed():
    assert [name for name in th.__all__ if f"`{name}`" not in (ROOT / "docs/python.md").read_text("utf-8")] == []
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if f"{page.name}) |" not in readme] == []


def test_the_reference_page_is_that_of_the_keys_descriptions():
    written = runpy.run_path(str(ROOT / "docs/make_reference.py"))["page"]()
    assert written == (ROOT / "docs/configuration.md").read_text(encoding="utf-8"), "run docs/make_reference.py"


def test_the_schema_takes_every_preset_and_finds_mistakes():
    tweezer("schema", "schema.json")
    schema = json.loads(Path("schema.json").read_text())
    jsonschema.Draft7Validator.check_schema(schema)
    is_valid = jsonschema.Draft7Validator(schema).is_valid
    for name in th.presets():
        tables = tomllib.loads(th.init(name, f"{name}.toml").read_text(encoding="utf-8"))
        jsonschema.validate(tables, schema)
        jsonschema.validate(th.load_config(name).as_dict(resolved=True), schema)
    jsonschema.validate(tables | tomllib.loads(blocks("docs/control.md", "toml")[0]), schema)
    jsonschema.validate(tomllib.loads("".join(blocks("docs/networks.md", "toml"))), schema)
    for wrong in ({"control": {"kz": 1}}, {"ring": tables["ring"] | {"n": 3}}, {"plant": {"sim": {"start": "late"}}}):
        assert not is_valid(tables | wrong)
    assert "keeps the chimera alive" in schema["properties"]["control"]["properties"]["ks"]["description"]


def test_the_site_builds_without_a_warning_and_runs_the_tutorial():
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", ROOT / "docs", ROOT, "site/html"]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    tutorial = Path("site/html/docs/tutorial.html").read_text(encoding="utf-8")
    assert tutorial.count('<progress value="1.000">') == 2
    assert ("<b>drifting</b>" in tutorial, "pinned at node 12." in tutorial, "<b>8 runs</b>" in tutorial) == (True,) * 3
    assert tutorial.count("<img") == 7
    assert "tweezer_hil.Run.to_xarray" in Path("site/html/searchindex.js").read_text(encoding="utf-8")
    assert Path("site/html/index.html").exists()


@pytest.mark.parametrize(
    ("file", "schema"), [(".github/workflows/readme.yml", "github-workflows"), ("CITATION.cff", "citation-file-format")]
)
def test_a_file_fits_its_published_schema(file, schema):
    published = Path(find_spec("check_jsonschema").origin).parent / "builtin_schemas" / "vendor" / f"{schema}.json"
    content, rules = YAML(typ="safe").load(ROOT / file), json.loads(published.read_text(encoding="utf-8"))
    jsonschema.validate(content, rules)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(content | {"misspelt": 1}, rules)


def test_the_pre_commit_config_is_sound():
    assert (
        subprocess.run(
            [sys.executable, "-m", "pre_commit", "validate-config", ".pre-commit-config.yaml"], cwd=ROOT
        ).returncode
        == 0
    )


def test_the_workflow_and_the_citation_follow_the_project():
    commands = [line.partition("#")[0].strip() for line in blocks("README.md", "sh")[0].splitlines()]
    assert re.findall(r"- run: (.*)", (ROOT / ".github/workflows/readme.yml").read_text("utf-8")) == commands
    assert f"\nversion: {th.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
