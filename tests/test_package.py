"""The public names, the layers, and what importing the package does."""

import ast
import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path

import krylax
import krylax.flax

ROOT = Path(__file__).parents[1]
RELEASED = Path(__file__).parent / "fixtures" / "signatures.json"
MODULES = (krylax, krylax.diagnostics, krylax.flax, krylax.linalg, krylax.preconditioners)
LAYERS = ["curvature", "linalg", "control", "optimizers"]


def describe(member):
    if member is krylax.Status:
        return [f"{status.name}={status.value}" for status in member]
    if member is krylax.preconditioners.Curvature:
        return list(member.__annotations__)
    if member is krylax.flax.TrainState:
        return [field.name for field in dataclasses.fields(member)]
    return [
        ("keyword " if p.kind is p.KEYWORD_ONLY else "") + str(p.replace(annotation=p.empty))
        for p in inspect.signature(member).parameters.values()
    ]


def signatures():
    return {
        f"{module.__name__}.{name}": describe(member)
        for module in MODULES
        for name in module.__all__
        if not inspect.ismodule(member := getattr(module, name))
    }


def test_public_signatures_are_as_released():
    """Names and keywords may be added to the fixture. Nothing in it may change."""
    assert signatures() == json.loads(RELEASED.read_text())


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
    for level, layer in enumerate(LAYERS):
        above = [*LAYERS[level + 1 :], "minimize", "diagnostics", "check", "stationarity"]
        paths = list(ROOT.glob(f"krylax/_src/{layer}/*.py"))
        assert paths
        for name in (name for path in paths for name in imports(path)):
            assert not name.startswith(tuple(f"krylax._src.{other}" for other in above)), name
