"""The public names, the layers, and what importing the package does."""

import ast
import dataclasses
import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import krylax
import krylax.flax
from krylax._src.preconditioners.inferred import PriorSums

pytestmark = pytest.mark.core
ROOT = Path(__file__).parents[1]
RELEASED = Path(__file__).parent / "fixtures" / "signatures.json"
MODULES = (krylax, krylax.diagnostics, krylax.flax, krylax.linalg, krylax.preconditioners)
LAYERS = [
    *("backend", "arrays", "tree", "validation", "status", "lazy", "sharding", "partition_names"),
    *("linalg", "sparse", "curvature"),
    *("preconditioners", "control", "least_squares", "optimizers", "inspect", "optimality"),
    *("solve", "uncertainty", "collocation", "upgrade", "moved"),
]
SCREEN = 50  # lines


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
    source = ROOT / "krylax" / "_src"
    paths = [path for path in source.rglob("*.py") if path != source / "__init__.py"]
    layer_of = {path: path.relative_to(source).parts[0].removesuffix(".py") for path in paths}
    assert set(layer_of.values()) == set(LAYERS)
    for path, layer in layer_of.items():
        used = {name.split(".")[2] for name in imports(path) if name.startswith("krylax.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), path


@pytest.mark.parametrize("layer", ["optimizers", "optimality", "solve", "uncertainty"])
def test_each_function_fits_a_screen(layer):
    trees = [
        ast.parse(p.read_text(encoding="utf-8")) for p in ROOT.glob(f"krylax/_src/{layer}/*.py")
    ]
    functions = [node for t in trees for node in ast.walk(t) if isinstance(node, ast.FunctionDef)]
    assert functions
    for function in functions:
        first = function.body[min(bool(ast.get_docstring(function)), len(function.body) - 1)]
        assert function.end_lineno - first.lineno < SCREEN, function.name


@pytest.mark.parametrize(
    ("module", "name", "now"),
    [
        ("minimize", "Result", krylax.Result),
        ("minimize", "ResultWithHistory", krylax.ResultWithHistory),
        ("check", "CheckReport", krylax.CheckReport),
        ("preconditioners.inferred", "Survey", PriorSums),
        ("linalg.active_inference", "Survey", PriorSums),
        ("diagnostics", "Eigenpairs", krylax.diagnostics.Eigenpairs),
        (
            "linalg.preconditioners",
            "DiagonalState",
            type(krylax.preconditioners.diagonal().init(0.0)),
        ),
        (
            "linalg.preconditioners",
            "NystromState",
            type(krylax.preconditioners.nystrom().init(0.0)),
        ),
    ],
)
def test_a_pickle_finds_a_class_by_its_released_path(module, name, now):
    assert pickle.loads(f"ckrylax._src.{module}\n{name}\n.".encode()) is now


@pytest.mark.parametrize("make", [krylax.newton, krylax.whitened_descent])
def test_an_optimizer_can_be_pickled(make):
    optimizer, w = pickle.loads(pickle.dumps(make())), np.ones(2, np.float32)
    updates, _ = jax.jit(
        lambda: optimizer.update(w, optimizer.init(w), w, value_fn=lambda w: jnp.sum(w * w) / 2)
    )()
    assert (updates < 0).all()
