"""The examples in the README and docs/ work. docs/contributing.md says how they are written."""

import re
import shlex
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from typer.main import get_command

from support import ROOT
from varplan.cli.main import app
from varplan.core.inputs.study.reader import make_study

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BUILT_IN = ("ieee14", "demo")
VARPLAN = (sys.executable, "-P", "-m", "varplan")
COMMAND = re.compile(r"(?:\$ )?(?:varplan|(?:python3?|py) scripts/run\.py)(?: (.*))?")
INPUT = re.compile(r"\.(dss|toml|csv|tsv|txt|cdf|m|xlsx)$|[/\\*]", re.IGNORECASE)


class Block(NamedTuple):
    language: str
    file: str | None
    text: str


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    for token in tokens(page):
        if token.type == "fence":
            named = re.search(r'title="(.+?)"', token.info)
            yield Block(token.info.partition(" ")[0], named and named[1], token.content)


def commands(block):
    """Each varplan command's words, and the exit code that the page promises."""
    for line in block.text.replace("\\\n", " ").splitlines():
        typed = block.language == "sh" or line.startswith("$ ")
        if typed and (found := COMMAND.fullmatch(line.strip())):
            promised = re.search(r"# exit (\d+)", line)
            words = shlex.split((found[1] or "").replace("\\", "/"), comments=True)
            yield words, int(promised[1]) if promised else 0


def parse(words):
    """Raises if the real command line lacks the command or an option, or a value is left out."""
    group = get_command(app)
    command = group if not words or words[0].startswith("-") else group.commands[words[0]]
    context = command.context_class(command, help_option_names=["--help", "-h"])
    _, left_over, _ = command.make_parser(context).parse_args(words[command is not group :])
    assert not left_over, f"varplan {shlex.join(words)}: {left_over} is not expected"


def can_run(words, folder):
    if words[:1] == ["confirm"] and not find_spec("py_dss_interface"):
        return False
    if any(word.endswith("-completion") or word == "--scheduler" for word in words):
        return False  # These need the user's own shell, or a cluster.
    named = [word for before, word in zip(["", *words], words, strict=False) if before != "--out"]
    case = [word for word in named[1:2] if word not in BUILT_IN and not word.startswith("-")]
    files = [*case, *filter(INPUT.search, named)]
    return all(not Path(name).is_absolute() and any(folder.glob(name)) for name in files)


def run(*command, folder, exit_code=0):
    done = subprocess.run(
        command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace", timeout=900
    )
    assert done.returncode == exit_code, f"{command[-12:]}\n{done.stdout}\n{done.stderr}"


def try_study(block, folder):
    settings = tomllib.loads(block.text)
    if "case" not in settings:
        return
    path = folder / (block.file or "example-study.toml")
    path.write_text(block.text, encoding="utf-8")
    named = [settings.get(key) for key in ("case", "catalog", "profile")]
    named += [text for text in settings.values() if isinstance(text, str) and INPUT.search(text)]
    missing = {name for name in named if name and not (path.parent / name).exists()} - {*BUILT_IN}
    if missing:
        rest = {key: value for key, value in settings.items() if str(value) not in missing}
        make_study("ieee14", {key: value for key, value in rest.items() if key != "case"})
    else:
        verb = "evaluate" if "banks" in settings else "optimize"
        run(*VARPLAN, verb, path, folder=folder)


def try_page(page, folder):
    script = []
    for block in blocks(page):
        if block.file:
            (folder / block.file).parent.mkdir(parents=True, exist_ok=True)
            (folder / block.file).write_text(block.text, encoding="utf-8")
        if block.language == "python":
            script.append(block.text)
        elif block.language == "toml":
            try_study(block, folder)
        elif block.language in ("console", "sh"):
            for words, exit_code in commands(block):
                parse(words)
                if can_run(words, folder):
                    run(*VARPLAN, *words, folder=folder, exit_code=exit_code)
    if script:
        (folder / "examples.py").write_text("\n".join(script), encoding="utf-8")
        run(sys.executable, "examples.py", folder=folder)


def anchors(page):
    found = tokens(page)
    headings = [found[at + 1].content for at, t in enumerate(found) if t.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for token in (child for parent in tokens(page) for child in parent.children or ()):
        link = token.attrGet("href") or token.attrGet("src")
        if link and not (parts := urlsplit(link)).scheme:
            target = page.parent / unquote(parts.path) if parts.path else page
            if not target.exists() or (parts.fragment and parts.fragment not in anchors(target)):
                broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.stem,
)
def test_examples_work(page, tmp_path):
    try_page(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize(
    ("language", "example", "fault"),
    [
        ("python", "import varplan.nothing", "varplan.nothing"),
        ("toml", 'case = "Master.dss"\nmax_bank = 2', "max_bank"),
        ("sh", "varplan optimize Master.dss --max-bank 2", "max-bank"),
        ("sh", "varplan optimise Master.dss", "optimise"),
        ("console", "$ python scripts/run.py evaluate ieee14 --bank 99:150", "no bus '99'"),
    ],
)
def test_a_wrong_example_is_caught(language, example, fault, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```{language}\n{example}\n```\n", encoding="utf-8")
    with pytest.raises(Exception, match=fault):
        try_page(page, tmp_path)


def test_a_wrong_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`\n[1](page.md#a-b) [2](#c) ![3](gone.png)\n", encoding="utf-8")
    assert broken_links(page) == ["#c", "gone.png"]
