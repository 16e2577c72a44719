"""A project of two files, outside the package, is edited and imported afresh. Compilations are counted."""

import importlib.util
import logging
import shutil
import sys
from pathlib import Path

import pytest

from kalmand.estimation.native import cache

HELPERS = '''
import numpy as np
from kalmand.estimation.native import kernel

SCALE = 2.0
UNUSED = 1
TABLE = np.array([1.0, 5.0])

@kernel
def inner(x: float, offset: float = 0.0) -> float:
    return x * SCALE + offset

@kernel
def outer(x: float) -> float:
    """Adds one."""
    return inner(x) + 1.0
'''

PROJECT = """
from collections.abc import Callable
from numba import types
from numba.extending import intrinsic
import cache_helpers as helpers
from kalmand.estimation.native import Struct, entry_point, kernel, reference

PAIR = (3, 4)

class Inner(Struct):
    first: float
    second: float

class Outer(Struct):
    inner: Inner
    call: Callable[[float], float]

outer_at = reference(Outer)

def adder(amount):
    @kernel
    def add(x):
        return x + amount
    return add

add_some = adder(10.0)

def emit(builder, x):
    return builder.fadd(x, x)

@intrinsic
def twice(context, x):
    return types.float64(types.float64), lambda c, builder, s, args: emit(builder, args[0])

@entry_point
def nested(x: float) -> float:
    return helpers.outer(x)

@entry_point
def constants() -> float:
    return helpers.TABLE[1] + PAIR[0]

@entry_point
def made(x: float) -> float:
    return twice(add_some(x))

@kernel
def field(x: float) -> float:
    if x < 0.0:
        raise ValueError("negative")
    return x + 0.25

@entry_point
def through(address: float) -> float:
    return outer_at(address).call(outer_at(address).inner.second)

def results():
    outer = Outer(inner=Inner(first=1.0, second=2.5), call=field)
    return dict(nested=nested(1.0), constants=constants(), made=made(1.0), through=through(outer.address))
"""

RESULTS = {"nested": 3.0, "constants": 8.0, "made": 22.0, "through": 2.75}
EVERYTHING = {*RESULTS, "field"}


class Project:
    def __init__(self, folder, monkeypatch):
        self.folder, self.cache, self._monkeypatch = folder, folder / "cache", monkeypatch
        self.sources = {"cache_helpers": HELPERS, "cache_project": PROJECT}
        monkeypatch.setattr(cache, "folder", lambda: self.cache)
        # Python would take a file of the same size and second for the one that it has compiled.
        monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edit(self, old, new):
        (name,) = [name for name, source in self.sources.items() if old in source]
        self.sources[name] = self.sources[name].replace(old, new)

    def load(self):
        for name, source in self.sources.items():
            path = self.folder / f"{name}.py"
            path.write_text(source)
            spec = importlib.util.spec_from_file_location(name, path)
            module = importlib.util.module_from_spec(spec)
            self._monkeypatch.setitem(sys.modules, name, module)
            spec.loader.exec_module(module)
        return module


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        project = Project(tmp_path_factory.mktemp("original"), monkeypatch)
        assert project.load().results() == RESULTS
    return project.cache


@pytest.fixture
def project(filled, tmp_path, monkeypatch):
    """A second checkout, with the cache that the first one filled."""
    shutil.copytree(filled, tmp_path / "cache")
    return Project(tmp_path, monkeypatch)


@pytest.fixture
def compiled(caplog):
    """Gives the names of the functions that were compiled since it was last asked."""
    caplog.set_level(logging.DEBUG, "kalmand.estimation.native")

    def names():
        records = [record for record in caplog.records if record.msg == "Compiling %s"]
        caplog.clear()
        return {record.args[0].rpartition(".")[2] for record in records}

    return names


def test_what_is_not_code_recompiles_nothing(project, compiled):
    project.edit("SCALE = 2.0", "# A comment, which moves every line.\n\nSCALE = 1.0 + 1.0")
    project.edit("UNUSED = 1", "UNUSED = 2")
    project.edit("Adds one.", "Adds 1.")
    project.edit("    return x * SCALE", '    """A new docstring."""\n    return x * SCALE')
    project.edit("    return helpers.outer(x)", "    return helpers.outer(\n        x,  # why\n    )")
    project.edit("    second: float", '    second: float\n    """A field\'s docstring."""')
    assert project.load().results() == RESULTS
    assert compiled() == set()


EDITS = {
    "own code": ("return helpers.outer(x)", "return -helpers.outer(x)", {"nested": -3.0}),
    "annotation": ("def nested(x: float) -> float", "def nested(x: float) -> bool", {"nested": True}),
    "callee's literal": ("inner(x) + 1.0", "inner(x) + 1.5", {"nested": 3.5}),
    "callee's callee": ("x * SCALE", "x / SCALE", {"nested": 1.5}),
    "callee's default": ("offset: float = 0.0", "offset: float = 4.0", {"nested": 7.0}),
    "number": ("SCALE = 2.0", "SCALE = 3.0", {"nested": 4.0}),
    "tuple": ("PAIR = (3, 4)", "PAIR = (6, 4)", {"constants": 11.0}),
    "array of a module": ("[1.0, 5.0]", "[1.0, 7.0]", {"constants": 10.0}),
    "closure": ("adder(10.0)", "adder(20.0)", {"made": 42.0}),
    "intrinsic's helper": ("fadd", "fmul", {"made": 121.0}),
    "inner layout": ("    first: float", "    before: float\n    first: float", {"through": 2.75}),
    "field type": ("second: float", "second: int", {"through": 2.25}),
}


@pytest.mark.parametrize(("old", "new", "changed"), EDITS.values(), ids=EDITS)
def test_an_edit_recompiles_just_its_dependants(project, compiled, old, new, changed):
    project.edit(old, new)
    assert project.load().results() == RESULTS | changed
    assert compiled() == set(changed)


def test_a_kernel_behind_a_field_recompiles_without_its_callers_and_both_versions_are_kept(project, compiled):
    project.edit("x + 0.25", "x + 0.75")
    assert (project.load().results()["through"], compiled()) == (3.25, {"field"})
    project.edit("x + 0.75", "x + 0.25")
    assert (project.load().results()["through"], compiled()) == (2.75, set())


def test_damaged_files_are_compiled_again_and_mended(project, compiled):
    empty, cut, flipped, swapped, garbage = sorted(project.cache.iterdir())
    swapped.write_bytes(empty.read_bytes())
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-1])
    contents = bytearray(flipped.read_bytes())
    contents[len(contents) // 2] ^= 1
    flipped.write_bytes(contents)
    garbage.write_bytes(bytes(4096))
    assert (project.load().results(), compiled()) == (RESULTS, EVERYTHING)
    assert (project.load().results(), compiled()) == (RESULTS, set())


def test_a_cache_that_cannot_be_written_warns_once(project, caplog):
    project.cache = project.folder / "cache_project.py" / "cache"
    module = project.load()
    assert (module.nested(1.0), module.constants()) == (3.0, 8.0)
    assert not cache.writable()
    assert caplog.text.count("Set KALMAND_CACHE to a writable folder") == 1


UNTRACEABLE = {
    "overload": """
from numba.extending import overload
def one(): ...
overload(one)(lambda: lambda: 1.0)
""",
    "other compiler": """
import numba
one = numba.njit(lambda: 1.0)
""",
    "array too large to be compiled in": """
ONES = np.ones(200_000)
@kernel
def one():
    return ONES[0]
""",
    "module in a variable": """
import cache_helpers
@kernel
def one():
    module = cache_helpers
    return module.UNUSED
""",
}


@pytest.mark.parametrize("definition", UNTRACEABLE.values(), ids=UNTRACEABLE)
def test_what_cannot_be_traced_is_never_cached(project, caplog, definition):
    before = set(project.cache.iterdir())
    project.edit("UNUSED = 1", f"UNUSED = 1\n{definition}")
    project.edit("inner(x) + 1.0", "inner(x) + one()")
    assert project.load().nested(1.0) == 3.0
    assert "Cannot cache the kernel cache_project.nested" in caplog.text
    assert set(project.cache.iterdir()) == before


def test_a_constant_that_is_patched_after_first_use_does_not_spoil_the_cache(project):
    project.edit("return twice(add_some(x))", "return helpers.inner(x)")
    module = project.load()
    assert module.nested(1.0) == 3.0
    module.helpers.SCALE = 100.0
    assert module.made(1.0) == 100.0
    assert project.load().made(1.0) == 2.0


def test_the_stamp_follows_any_edit_of_estimation(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(cache.__file__).parents[1], tmp_path / "estimation")
    original = cache.stamp()
    monkeypatch.setattr(cache, "__file__", str(copy / "native" / "cache.py"))
    assert cache.stamp.__wrapped__() == original
    (copy / "filters" / "new.py").write_text("# A comment.\n")
    assert cache.stamp.__wrapped__() != original
