"""What MkDocs needs to make a site of pages that are written as files of the repository."""

import re
from contextlib import suppress
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    """Add the README as the home page, and a page for each example."""
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for path in (ROOT / "examples").glob("*.py"):
        code = path.read_text("utf-8")
        pages[f"examples/{path.name}.md"] = f"# {path.name}\n\n````python\n{code}````\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\]\(\.\./(examples/\w+\.py)\)", r"](\1.md)", markdown)


class DefaultValues(griffe.Extension):
    """Show a default such as `Options.tol` by its value."""

    def on_function(self, *, func, **_):
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute):
                path = parameter.default.canonical_path
                with suppress(KeyError, AttributeError):  # it is no plain constant of ours
                    parameter.default = func.modules_collection[path].value
