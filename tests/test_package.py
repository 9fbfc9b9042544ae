"""The public names, the layers, and what importing the package does."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.core
ROOT = Path(__file__).parents[1]
LAYERS = [
    *("backend", "core", "linalg", "objectives", "preconditioners", "least_squares"),
    *("methods", "whitened", "model", "steps", "minimize", "analysis", "migrations"),
]
SCREEN = 50  # lines


def test_importing_loads_no_extra_and_changes_no_setting():
    code = """
import sys, jax, optax
before = dict(jax.config.values)
import krylax
assert dict(jax.config.values) == before
assert not {"flax", "matplotlib", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_private_module_of_another_package_is_imported():
    found = [name for path in ROOT.glob("krylax/**/*.py") for name in imports(path)]
    assert "jax.numpy" in found
    assert [name for name in found if "._" in name and not name.startswith("krylax")] == []


def test_imports_point_down():
    source = ROOT / "krylax" / "_src"
    paths = [path for path in source.rglob("*.py") if path != source / "__init__.py"]
    layer_of = {path: path.relative_to(source).parts[0].removesuffix(".py") for path in paths}
    assert set(layer_of.values()) == set(LAYERS)
    for path, layer in layer_of.items():
        used = {name.split(".")[2] for name in imports(path) if name.startswith("krylax.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), path


@pytest.mark.parametrize("layer", ["methods", "whitened", "model", "steps", "minimize"])
def test_each_function_fits_a_screen(layer):
    trees = [
        ast.parse(p.read_text(encoding="utf-8")) for p in ROOT.glob(f"krylax/_src/{layer}/*.py")
    ]
    functions = [node for t in trees for node in ast.walk(t) if isinstance(node, ast.FunctionDef)]
    assert functions
    for function in functions:
        first = function.body[min(bool(ast.get_docstring(function)), len(function.body) - 1)]
        assert function.end_lineno - first.lineno < SCREEN, function.name
