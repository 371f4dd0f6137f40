"""The manual's reference holds every public name, and says what each argument means."""

import ast
import functools
import inspect
import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

import dme_jax as dme

HERE = Path(__file__).parent
PUBLIC = [
    line
    for line in (HERE / "interface.txt").read_text().splitlines()
    if not line.startswith("dme ")
]


@functools.cache
def listed():
    """For each name in the reference, the members that it shows, or None for all."""
    pages = "".join(page.read_text("utf-8") for page in (HERE.parent / "docs/api").glob("*.md"))
    entries = re.findall(r"^::: dme_jax\.(\w+)\n((?: .*\n)*)", pages, re.M)
    return {
        name: YAML(typ="safe").load(options)["options"]["members"] if options else []
        for name, options in entries
    }


def describes(text, name):
    return re.search(rf"^ +\**{name}: |`{name}`", text, re.M) is not None


@pytest.mark.parametrize("line", PUBLIC, ids=lambda line: re.match(r"[\w.]+", line)[0])
def test_the_reference_describes(line):
    name, member, signature = re.match(r"(\w+)\.?(\w*)(\(.*)?", line).groups()
    assert name in listed(), f"Add `::: dme_jax.{name}` to a page of docs/api."
    text = inspect.getdoc(getattr(dme, name))
    if member and member != "__call__" and f"\n    {member}: " not in text:
        assert listed()[name] is None or member in listed()[name], "List it under `members`."
        own = vars(getattr(dme, name))[member].__doc__
        assert own, "It needs a docstring, or a line under `Attributes`."
        text = inspect.cleandoc(own)
    if signature:
        source = f"def f{signature.replace('<factory>', 'None')}: pass"
        arguments = {one.arg for one in ast.walk(ast.parse(source)) if isinstance(one, ast.arg)}
        # `**unknown` takes no arguments: it only names the right spelling of a wrong one.
        assert not [one for one in arguments - {"unknown"} if not describes(text, one)]
