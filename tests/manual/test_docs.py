"""The manual's examples run, its links lead somewhere, and its reference is the code's."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

import reference
from interface import setting_names
from streamproc.cli.main import app
from streamproc.config.load import load_config
from streamproc.config.root import Config
from streamproc.models.registry import model_class
from streamproc_sim.scenario import open_scenario

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}


def blocks(language):
    return [
        pytest.param(block, id=f"{path.name}:{index}")
        for path, text in PAGES.items()
        if language != "python" or path.parent.name != "tutorials"  # test_tutorials runs those in order
        for index, block in enumerate(re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("text", blocks("toml"))
def test_toml_examples_are_valid(text, tmp_path):
    path = tmp_path / "example.toml"
    path.write_text(text, encoding="utf-8")
    if "kind" in tomllib.loads(text):
        from streamproc.studies.sweep import read_study

        assert read_study(path).kind
        return
    config = load_config(path)
    model_class(config).Settings.parse(config.model, "model")
    if config.simulator and "file" not in text:
        open_scenario(config, 0)


def commands():
    for path, text in PAGES.items():
        text = text.replace("\\\n", " ")
        fenced = "\n".join(re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S))
        found = re.findall(r"(?:^|[ /])streamproc ([a-z]+\b[^|&\n]*)", fenced, re.M)
        for line in found + re.findall(r"`streamproc ([a-z]+ [^`]*)`", text):
            yield path.name, shlex.split(line, comments=True)


def test_commands_use_flags_that_exist():
    known, checked = get_command(app).commands, 0
    for page, (name, *words) in commands():
        assert name in known, page
        flags = {"--help"} | {flag for each in known[name].params for flag in each.opts + each.secondary_opts}
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= flags, (page, words)
        checked += 1
    assert checked > 30


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[path]):
        other = (path.parent / target).resolve() if target else path
        assert other.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[other], re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_index_lists_every_page():
    docs = ROOT / "docs"
    unlisted = [
        path
        for path in docs.glob("*/*.md")
        if f"({path.relative_to(docs).as_posix()})" not in PAGES[docs / "index.md"]
    ]
    assert unlisted == []


def test_the_generated_reference_is_the_code_s():
    stale = [path.name for path, text in reference.pages().items() if PAGES.get(path) != text]
    assert stale == [], "run `make reference`"


def test_every_setting_flag_and_field_is_described():
    rows = [
        line for text in reference.pages().values() for line in text.splitlines() if line.startswith("- `")
    ]
    assert [row for row in rows if row.endswith(": ")] == []
    keys = {row.split("`")[1].partition("=")[0].rpartition(".")[2] for row in rows}
    assert {name.rpartition(".")[2] for name in setting_names() if "." in name} <= keys


def test_settings_that_the_pages_name_exist():
    names = {re.sub(r"\[.*\]", "", name) + "." for name in setting_names()}
    names |= {"simulator.scene.", "simulator.pass_id."}
    pattern = rf"`((?:{'|'.join(Config.model_fields)})\.(?!nc`)[a-z_.]+)[` ]"
    named = set(re.findall(pattern, " ".join(PAGES.values())))
    assert [each for each in named if not any(name.startswith(f"{each}.") for name in names)] == []
    assert len(named) > 30
