"""The mathematics imports nothing from above it, and no table reaches it."""

import ast
from pathlib import Path

import pytest

import jaxsae

BELOW_TASKS = ("_compiled", "_devices", "_errors", "_progress", "_runtime", "core", "_tasks")


def imports(package):
    for path in (Path(jaxsae.__file__).parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize(("package", "allowed"), [("core", ("core",)), ("_tasks", BELOW_TASKS)])
def test_imports_point_down(package, allowed):
    found = {tuple(name.split(".")[:2]) for name in imports(package)}
    assert {name[1] for name in found if name[0] == "jaxsae"} <= set(allowed)
    assert not {name[0] for name in found} & {"pandas", "formulaic"}
