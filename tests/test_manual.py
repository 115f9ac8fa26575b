"""The README, the manual and the docstrings tell the truth: their examples run, and their links lead on."""

import doctest
import pkgutil
import re
import shlex
import sys
from importlib import import_module
from pathlib import Path

import pytest

import mrftorch
from docs import hooks
from mrftorch.app import cli, schema, worker
from mrftorch.app.run import run as run_job

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(block):
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def run(words, monkeypatch):
    monkeypatch.setattr(sys, "argv", words)
    try:
        cli.main()
    except SystemExit as exit:
        assert not exit.code, shlex.join(words)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Where a reader starts. To save time, all share one cache, and a sweep's jobs run in this process."""

    def run_here(job, folder, swept, threads):
        run_job(job, folder, swept=swept)
        return ""

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MRFTORCH_CACHE", str(tmp_path.parent / "manual-cache"))
    monkeypatch.setattr(worker, "run", run_here)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@each_page
def test_the_examples_run(page, empty_folder, monkeypatch):
    names = {"__name__": "example"}
    for language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        if saved := re.search(r"^# Save as (\S+)$", block, re.MULTILINE):
            Path(saved[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(saved[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "sh":
            for words in commands(block):
                assert words[0] == "mrftorch", "Other commands belong in a console block."
                run(words, monkeypatch)
        elif language == "console":
            for prompt, *words in commands(block):
                assert prompt == "$"
                if words[0] == "mrftorch":
                    # Hydra composes one job at a time, so a swept setting takes its first value.
                    first = [re.sub(r"^([^[{(]*?),.*", r"\1", word) for word in words if word != "-m"]
                    run([*first, "--cfg", "job"], monkeypatch)
        else:
            assert language in ("text", "yaml")


@each_page
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_picture_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert not [file.name for file in (ROOT / "docs/images").iterdir() if f"images/{file.name}" not in text]


def test_the_docstrings_examples_run(empty_folder):
    modules = [each.name for each in pkgutil.walk_packages(mrftorch.__path__, "mrftorch.")]
    results = {name: doctest.testmod(import_module(name), verbose=False) for name in modules}
    assert not [name for name, result in results.items() if result.failed]
    assert sum(result.attempted for result in results.values()) > 30


@pytest.mark.parametrize("package", hooks.PUBLIC)
def test_every_public_name_has_a_docstring_with_an_example(package):
    module = import_module(package)
    public = {name: value for name in module.__all__ if callable(value := getattr(module, name))}
    assert not [name for name, value in public.items() if ">>>" not in (value.__doc__ or "")]


def test_the_reference_gets_a_row_for_every_setting():
    page = hooks.on_page_markdown((ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    keys = {each.key for group in schema.groups().values() for choice in group.values() for each in choice}
    listed = set(re.findall(r"^\| `([\w.]+)`", page, re.MULTILINE))
    # A group stands for its name, and an axis of the grid for its parts.
    assert {".".join(key.removesuffix(".name").split(".")[:2]) for key in keys} <= listed
