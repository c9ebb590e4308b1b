"""The manual's examples run, its links lead somewhere, and it names every setting."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

from interface import setting_names
from streamproc.cli.main import app
from streamproc.config.load import load_config
from streamproc.config.root import Config
from streamproc.models.registry import model_class
from streamproc_sim.scenario import open_scenario

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}


def blocks(language):
    return [
        pytest.param(block, id=f"{path.name}:{index}")
        for path, text in PAGES.items()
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


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[path]):
        other = (path.parent / target).resolve() if target else path
        assert other.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[other], re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert [
        path.name for path in ROOT.glob("docs/*.md") if f"docs/{path.name}" not in PAGES[ROOT / "README.md"]
    ] == []


def test_every_setting_is_described():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", " ".join(PAGES.values())))))
    assert [name for name in setting_names() if name.rpartition(".")[2] not in words] == []


def documented_defaults():
    """Plain numbers and switches in the tables that are headed by a table of `Config`."""
    for text in PAGES.values():
        for table, rows in re.findall(r"^\|[^|]*`\[(\w+)\]`[^|]*\| Default \|.*\n((?:\|.*\n)+)", text, re.M):
            for keys, values in re.findall(r"^\| (`.*?) \| (.*?) \|", rows, re.M):
                keys, values = re.findall(r"`(\w+)`", keys), values.replace("`", "").split(", ")
                for key, value in zip(keys, values, strict=False) if len(keys) == len(values) else ():
                    if re.fullmatch(r"true|false|-?\d[\d,]*(\.\d+)?(e-?\d+)?", value):
                        yield table, key, tomllib.loads(f"value = {value.replace(',', '')}")["value"]


def test_documented_defaults_are_the_code_s():
    config = Config().model_dump()
    # A default of None is chosen later, and [model] and [simulator] depend on the method.
    known = [each for each in documented_defaults() if (config.get(each[0]) or {}).get(each[1]) is not None]
    assert [
        (table, key, value) for table, key, value in known if np.any(np.array(config[table][key]) != value)
    ] == []
    assert len(known) > 30
