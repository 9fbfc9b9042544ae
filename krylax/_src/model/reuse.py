"""Keeping a loss's compiled programs for as long as nothing that it can read has changed.

`jax.jit` goes by a function's identity, and so misses data that were changed in place. Here a loss
is known by its code and by every value that this code can name. Python's pickler walks those. If it
meets anything that it cannot account for, nothing is reused.
"""

import collections
import contextlib
import dis
import functools
import gc
import hashlib
import pickle
import re
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

_KEPT = 16  # losses, and as many programs for each
_SMALL = 2**16  # bytes of a NumPy array, which a program may hold after its loss is gone
# The functions of these depend only on their arguments and on what they close over.
_LIBRARIES = {
    *("abc", "builtins", "cmath", "collections", "copyreg", "dataclasses", "enum", "functools"),
    *("itertools", "math", "operator", "types", "typing", "_abc", "_functools", "_operator"),
    *("chex", "diffrax", "equinox", "flax", "jax", "jaxlib", "krylax", "lineax", "ml_dtypes"),
    *("numpy", "optax", "optimistix", "pandas", "scipy"),
}
# Except those that read a file, or a variable whose name the code does not show.
_UNSEEN = re.compile(r"load(txt|mat)?|read_\w+|fromfile|genfromtxt|memmap")
_UNSEEN_BUILTINS = frozenset(["open", "input", "eval", "exec", "globals", "__import__"])
_JITTED: Any = type(jax.jit(abs))
_BOOKKEEPING = ("__dict__", "__weakref__", "__annot", "__dataclass", "_abc_", "__orig", "__slotn")


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


class _Names(NamedTuple):
    variables: tuple[str, ...]  # the global ones
    attributes: frozenset[str]  # A string may name one too, through `getattr`.


@functools.lru_cache(256)
def _names_in(code: types.CodeType) -> _Names:
    steps = list(dis.get_instructions(code))
    variables = [s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    variables += ["__import__" for s in steps if s.opname == "IMPORT_NAME"]
    attributes = {*code.co_names, *(word for word in code.co_consts if isinstance(word, str))}
    for inner in (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        variables, attributes = [*variables, *inner.variables], attributes | inner.attributes
    return _Names(tuple(variables), frozenset(attributes))


class _Reader(pickle.Pickler):
    """Hashes what it would write. Its records are never read back."""

    def __init__(self) -> None:
        self.hash, self.is_heavy = hashlib.sha256(), False
        self.arrays: list[np.ndarray] = []
        self._names: set[str] = set()
        self._modules: dict[str, types.ModuleType] = {}
        self.pinned: list = []  # what is known by its address, which must not be given to another
        super().__init__(types.SimpleNamespace(write=self.hash.update), 5)

    def read(self, value: Any) -> None:
        """The value, and each attribute of a module that any of its code names."""
        self.dump(value)
        seen: set[tuple[str, str]] = set()
        while new := sorted(self._named() - seen):
            seen.update(new)
            if any(_UNSEEN.fullmatch(name) for _, name in new):
                raise pickle.PicklingError("The loss may read a file.")
            self.dump([vars(self._modules[key])[name] for key, name in new])

    def _named(self) -> set[tuple[str, str]]:
        return {(key, x) for key, m in self._modules.items() for x in self._names & vars(m).keys()}

    def _address(self, value: Any) -> int:
        self.pinned.append(value)
        return id(value)

    def _function(self, function: types.FunctionType) -> Any:
        code, scope = function.__code__, function.__globals__
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        if _is_library(scope.get("__name__")):
            if _UNSEEN.fullmatch(function.__name__):
                raise pickle.PicklingError("The loss may read a file.")
            is_made = "<locals>" in code.co_qualname
            return self._address(code), is_made and (cells, function.__defaults__)
        variables, attributes = _names_in(code)
        if _UNSEEN_BUILTINS.intersection(variables):
            raise pickle.PicklingError("The loss may read anything.")
        self._names |= attributes
        values = [scope.get(name) for name in variables]
        defaults = function.__defaults__, function.__kwdefaults__
        return self._address(code), cells, values, defaults, vars(function)

    def _record(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, jax.core.Tracer):
            raise pickle.PicklingError("The loss closes over a traced value.")
        if isinstance(value, jax.Array):
            self.is_heavy = True
            return self._address(value), value.is_deleted()
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.hash.update(np.asarray(value, order="C").reshape(-1).view(np.uint8))
            self.arrays.append(value)
            self.is_heavy |= value.nbytes > _SMALL
            # A program may read the array's own memory, so an equal copy is not the same.
            return id(value), value.dtype.str, value.shape, getattr(value, "__dict__", None)
        if isinstance(value, types.ModuleType):
            self._modules[value.__name__] = value
            return value.__name__
        if isinstance(value, type):
            if _is_library(value.__module__):
                return self._address(value)
            own = {k: v for k, v in vars(value).items() if not k.startswith(_BOOKKEEPING)}
            return value.__qualname__, value.__bases__, own
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget
        if isinstance(value, staticmethod | classmethod):
            return value.__func__
        if isinstance(value, types.BuiltinFunctionType):
            owner = value.__self__
            if isinstance(owner, types.ModuleType) and not _is_library(owner.__name__):
                raise pickle.PicklingError("The loss calls compiled code that may have a state.")
            return value.__qualname__, None if isinstance(owner, types.ModuleType) else owner
        if isinstance(value, _JITTED):
            return value.__wrapped__
        return NotImplemented

    def reducer_override(self, value: Any) -> Any:
        if value is slice:
            return NotImplemented
        record = self._record(value)
        # As a state, the record may refer back to the value.
        return record if record is NotImplemented else (slice, (0,), (record,))


class Snapshot(NamedTuple):
    digest: bytes
    is_heavy: bool  # whether programs would hold arrays that the caller expects to be freed
    pinned: list


def snapshot(value: Any) -> Snapshot | None:
    """Equal digests mean the same code on the same values. None if that cannot be told."""
    reader = _Reader()
    try:
        reader.read(value)
    except Exception:  # An object may refuse to be pickled with an error of any type.
        return None
    return Snapshot(reader.hash.digest(), reader.is_heavy, reader.pinned)


def refresh(value: Any) -> None:
    """Makes sure that a new trace sees the present contents of the arrays that the value can reach.

    JAX narrows a float64 array once, and goes on using that copy while any trace holds it.
    """
    reader = _Reader()
    with contextlib.suppress(Exception):
        reader.read(value)
    numbers = [x for x in reader.arrays if x.dtype.kind in "fiuc"]
    wide = [x for x in numbers if jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype]
    for remedy in (lambda: None, jax.clear_caches, None):
        pairs = ((x, jax.device_put(x)) for x in wide)
        with np.errstate(all="ignore"):
            if all(np.array_equal(seen, x.astype(seen.dtype), True) for x, seen in pairs):
                return
        if remedy is None:
            raise ValueError(
                "An array that the loss closes over was changed in place, and JAX still uses its "
                "old contents. Make a new array, or pass it as `batch`."
            )
        remedy()
        gc.collect()


class Recent(collections.OrderedDict):
    """Forgets all but the entries that were used last."""

    def fetch(self, key: Hashable, make: Callable[[], Any]) -> Any:
        found = self.pop(key, None)
        self[key] = found = make() if found is None else found
        while len(self) > _KEPT:
            self.popitem(last=False)
        return found


class _Entry(NamedTuple):
    programs: Recent
    pinned: list
    owner: weakref.ref | None


_ENTRIES, _LOCK = Recent(), threading.Lock()


def programs_for(seen: Snapshot | None) -> Recent:
    entry = _ENTRIES.get(seen and seen.digest)
    return entry.programs if entry else Recent()


def keep(programs: Recent, seen: Snapshot | None, owner: Any) -> None:
    """Until newer losses push them out.

    If they may hold the caller's arrays, only until the `owner` is gone, or closes over others.
    """
    if seen is None:
        return
    digest, watch = seen.digest, None
    with _LOCK, contextlib.suppress(TypeError):  # Some objects cannot be watched.
        if seen.is_heavy and digest not in _ENTRIES:
            watch = weakref.ref(owner, lambda _: _ENTRIES.pop(digest, None))
            for key, entry in list(_ENTRIES.items()):
                if entry.owner and entry.owner() is owner:
                    _ENTRIES.pop(key, None)
        _ENTRIES.fetch(digest, lambda: _Entry(programs, seen.pinned, watch))
