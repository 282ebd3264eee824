import ast
from pathlib import Path

import pyro_contagion

ROOT = Path(pyro_contagion.__file__).parent


def private(name):
    return name.startswith("_") and not name.startswith("__")


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield getattr(node, "id", None) or node.attr


def used_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.ImportFrom) and node.level:
            yield from (alias.name for alias in node.names)


def test_no_package_uses_the_underscored_names_of_another():
    defined, used = {}, {}
    for path in ROOT.rglob("*.py"):
        package, tree = path.relative_to(ROOT).parts[0], ast.parse(path.read_text("utf-8"))
        defined.setdefault(package, set()).update(filter(private, defined_in(tree)))
        used.setdefault(package, set()).update(filter(private, used_in(tree)))
    ours = set().union(*defined.values())
    assert "_emit" in ours
    borrowed = {package: (names - defined[package]) & ours for package, names in used.items()}
    assert {package: names for package, names in borrowed.items() if names} == {}
