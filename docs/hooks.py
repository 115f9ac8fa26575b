"""MkDocs hooks that make the reference from the code, so that a new setting or name needs no edit here."""

import html
import re
from importlib import import_module

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from mrftorch.app.schema import table

PUBLIC = ("mrftorch", "mrftorch.io", "mrftorch.calibrate", "mrftorch.nn", "mrftorch.phantoms")


class FencedExamples(griffe.Extension):
    """Shows a docstring's doctest as code, where Markdown would see a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value
            )


def on_config(config: MkDocsConfig) -> None:
    config.nav.append({"API": [f"api/{package}.md" for package in PUBLIC]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for package in PUBLIC:
        module = import_module(package)
        entries = [f"::: {package}.{name}" for name in sorted(module.__all__, key=str.lower)]
        content = "\n\n".join([f"# {package}", module.__doc__, *entries])
        files.append(File.generated(config, f"api/{package}.md", content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("<!-- settings -->", settings_table())


def settings_table() -> str:
    rows = ["| setting | default | meaning |", "|---|---|---|"]
    for key, only, in_python, default, meaning in table():
        notes = [f"`{key}`", only and f"({only} only)", in_python and f"Python: `{in_python}`"]
        rows.append(f"| {'<br>'.join(filter(None, notes))} | {_plain(default)} | {_plain(meaning)} |")
    return "\n".join(rows)


def _plain(text: str) -> str:
    """`text` with none of its signs taken for Markdown."""
    return html.escape(text).translate({ord(sign): f"&#{ord(sign)};" for sign in "|_*[]"})
