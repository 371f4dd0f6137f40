"""The shape of the package: no name with two meanings, and no folder too long to read."""

import ast
import collections
from pathlib import Path

import dme_jax as dme

PACKAGE = Path(dme.__file__).parent


def type_names(path):
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign):
            yield from (target.id for target in node.targets if isinstance(target, ast.Name))


def test_each_class_and_alias_has_its_own_name():
    names = (name for path in PACKAGE.rglob("*.py") for name in type_names(path))
    counts = collections.Counter(name for name in names if name[0].isupper() and not name.isupper())
    assert len(counts) > 50 and [name for name, count in counts.items() if count > 1] == []


def test_a_folder_lists_about_a_dozen_things():
    sizes = {
        path.parent.name: len([*path.parent.glob("[!_]*.py"), *path.parent.glob("*/__init__.py")])
        for path in PACKAGE.rglob("__init__.py")
    }
    assert max(sizes.values()) <= 13, sizes
