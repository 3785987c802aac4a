"""Kernels: log densities that numba compiles once, for data of any size.

A kernel is a C function `(size, point, gradient, address) -> value`. It adds nothing to the cache
key but its source: the data arrive at run time, as a `NamedTuple` packed behind `address`. Kernels
call each other through `call`, so a shared part is compiled once too.
"""

import ctypes
import hashlib
import os
import re
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from itertools import count, islice
from pathlib import Path
from typing import Annotated, Any, get_args, get_type_hints

import numba
import numpy as np
from filelock import FileLock
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

from tailcycle.arrays import Floats, Ints

# What a field of a kernel's data may be, beside `int`, `float`, `Bound` and another record.
Vector = Annotated[Floats, types.float64[::1]]
Matrix = Annotated[Floats, types.float64[:, ::1]]
Cube = Annotated[Floats, types.float64[:, :, ::1]]
Indices = Annotated[Ints, types.int64[::1]]
IndexMatrix = Annotated[Ints, types.int64[:, ::1]]
IndexCube = Annotated[Ints, types.int64[:, :, ::1]]

# Reassociation lets sums vectorise. NaN and infinity keep their meaning, and x / 0 does not raise.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"arcp", "contract", "nsz", "reassoc"},
    "error_model": "numpy",
}
_DOUBLES = types.CPointer(types.float64)
_KERNEL = types.float64(types.int64, _DOUBLES, _DOUBLES, types.voidptr)
_WORDS = 4  # a packed field: a number, or an address and up to three lengths
_COMPILING = threading.Lock()
_PACKAGE = Path(__file__).resolve().parents[1]


def part[F: Callable[..., Any]](function: F) -> F:
    """Let kernels call `function`. Called from Python, it runs as plain Python.

    It is always inlined, so that a loop around it can vectorise. A kernel would also call one copy
    of it when freshly compiled and another when loaded from the cache, and the two round apart.
    """
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def source_stamp(path: Path, package: Path = _PACKAGE) -> str:
    """A hash of a source file and of every module of the package that it imports, at any depth."""
    sources: dict[Path, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file not in sources and file.is_file():
            sources[file] = file.read_text(encoding="utf-8")
            for module in re.findall(r"^from tailcycle\.([\w.]+) import", sources[file], re.M):
                waiting.append(package.joinpath(*module.split(".")).with_suffix(".py"))
    text = "".join(sources.values()) + numba.__version__ + sys.version
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _cache_folder() -> Path:
    if chosen := os.environ.get("TAILCYCLE_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "tailcycle"


def cache_entry(function: Callable[..., Any]) -> Path:
    """The folder in which this version of a function is kept once it is compiled."""
    source = Path(function.__code__.co_filename)
    return _cache_folder() / f"{source.stem}-{function.__name__}-{source_stamp(source)}"


@contextmanager
def _writable(entry: Path) -> Iterator[Path]:
    """An entry of the cache under its lock, or a temporary copy if it is read-only: numba loads
    only from a folder that it can write to."""
    with ExitStack() as stack:
        try:
            entry.mkdir(parents=True, exist_ok=True)
            for inner in entry.glob("**/"):
                # Not TemporaryFile, which on Windows may retry a refusal almost without end
                # (CPython gh-66305).
                probe = inner / f"probe-{uuid.uuid4().hex}"
                probe.touch(exist_ok=False)
                probe.unlink()
            stack.enter_context(FileLock(entry / "lock"))
            folder = entry
        except OSError:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for file in entry.rglob("*.nb?"):  # not copytree, which would copy the permissions
                copy = folder / file.relative_to(entry)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        yield folder


def compile_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` to a C function, or load it from the cache.

    numba's own cache misses edits to the functions that a function calls, so each version of the
    sources gets a folder of its own. A lock keeps two processes from writing to it at once.
    """
    try:
        with _COMPILING, _writable(cache_entry(function)) as folder:
            previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
            except Exception:
                for damaged in folder.rglob("*.nb?"):
                    damaged.unlink()
                raise
            finally:
                numba.config.CACHE_DIR = previous
    except numba.NumbaError:
        raise
    except Exception:
        # A cache that is full, unreadable or damaged costs time, never the result.
        return numba.cfunc(signature, **_OPTIONS)(function)


class Kernel:
    """Decorates a function that returns a log density and adds its gradient to a zeroed array.

    One that holds the addresses of an object is given it to `keep` alive, and is not cached.
    """

    def __init__(self, function: Callable[..., float], keep: object = None) -> None:
        self.function, self.keep = function, keep

    @cached_property
    def compiled(self) -> Any:
        if self.keep is not None:
            return numba.cfunc(_KERNEL)(self.function)
        return compile_function(self.function, _KERNEL)

    def bind(self, data: tuple[Any, ...]) -> "Bound":
        return Bound(self, data)


class Bound:
    """A kernel with its data. Calling it gives the value and the gradient at a point."""

    def __init__(self, kernel: Kernel, data: tuple[Any, ...]) -> None:
        self.kernel = kernel
        self.data: Any = data
        self._alive: list[Any] = []  # the table holds bare addresses
        rows = self._pack(data, _numba_type(type(data)))
        self.table = np.array([[*row, 0, 0, 0][:_WORDS] for row in rows], dtype=np.int64)
        prototype = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 3)
        self._call = prototype(kernel.compiled.address)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        point = np.ascontiguousarray(point, dtype=float)
        gradient = np.zeros_like(point)
        addresses = point.ctypes.data, gradient.ctypes.data, self.table.ctypes.data
        return self._call(point.size, *addresses), gradient

    def _pack(self, value: Any, kind: Any) -> list[tuple[Any, ...]]:
        if isinstance(kind, types.BaseNamedTuple):
            return [row for pair in zip(value, kind, strict=True) for row in self._pack(*pair)]
        if isinstance(value, Bound):
            return [(value.kernel.compiled.address, value.table.ctypes.data)]
        if not isinstance(kind, types.Array):
            return [(np.array(value, dtype=str(kind)).view(np.int64),)]
        array = np.ascontiguousarray(value, dtype=str(kind.dtype))
        if array.ndim != kind.ndim:
            raise TypeError(f"a kernel got an array of shape {array.shape} for {kind}")
        self._alive.append(array)
        return [(array.ctypes.data, *array.shape)]


@cache
def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        hints = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in hints], hint)
    plain = {int: types.int64, float: types.float64, Bound: types.UniTuple(types.int64, 2)}
    return plain.get(hint) or get_args(hint)[1]


@intrinsic
def unpack(typing_context: Any, address: Any, record: Any) -> Any:
    """In a kernel: the `record` behind `address`. Its arrays are views, and count no references."""
    result = _numba_type(record.instance_class)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        table = builder.bitcast(arguments[0], word.as_pointer())
        words = (builder.load(builder.gep(table, [word(i)])) for i in count())

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseNamedTuple):
                return context.make_tuple(builder, kind, [read(field) for field in kind])
            row = list(islice(words, _WORDS))
            if isinstance(kind, types.UniTuple):
                return context.make_tuple(builder, kind, row[:2])
            if not isinstance(kind, types.Array):
                return builder.bitcast(row[0], context.get_value_type(kind))
            shape, strides = row[1 : 1 + kind.ndim], [word(8)]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            array = context.make_array(kind)(context, builder)
            start = builder.inttoptr(row[0], context.get_value_type(kind.dtype).as_pointer())
            populate_array(array, start, shape, strides, itemsize=word(8), meminfo=None)
            return array._getvalue()

        return read(result)

    return result(address, record), generate


@intrinsic
def call(typing_context: Any, bound: Any, point: Any, gradient: Any) -> Any:
    """In a kernel: run the kernel in a `Bound` field on contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = context.make_array(point)(context, builder, arguments[1])
        g = context.make_array(gradient)(context, builder, arguments[2])
        data = builder.inttoptr(builder.extract_value(arguments[0], 1), ir.IntType(8).as_pointer())
        inputs = [x.nitems, x.data, g.data, data]
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in inputs])
        function = builder.inttoptr(builder.extract_value(arguments[0], 0), kind.as_pointer())
        return builder.call(function, inputs)

    return types.float64(bound, point, gradient), generate
