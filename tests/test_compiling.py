"""Kernels call each other, and survive a cache that is damaged or cannot be written."""

import importlib.util
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

CALLEE = """
from polynewton.compiling import compiled

@compiled
def inner(x):
    return {} * x
"""
CALLER = """
from polynewton.compiling import vectorised

@vectorised
def outer(x):
    return inner(x) + 1
"""


def load(folder, name, text):
    path = folder / f"{name}.py"
    if not path.exists() or path.read_text() != text:
        path.write_text(text)
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Makes the kernel ``factor*x + 1`` anew, as another process would."""

    def make(factor):
        module = load(tmp_path, "caller", CALLER)
        module.inner = load(tmp_path, "callee", CALLEE.format(factor)).inner
        monkeypatch.setitem(sys.modules, "caller", module)
        return module.outer

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return make


def test_a_kernel_that_calls_another_is_cached(kernel):
    assert kernel(2)(3.0) == 7
    again = kernel(2)
    assert again(3.0) == 7 and sum(again.dispatcher.stats.cache_hits.values()) == 1


def test_a_change_to_a_callee_in_another_file_is_seen(kernel):
    assert kernel(2)(3.0) == 7
    assert kernel(10)(3.0) == 31


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("content", [b"", b"not a pickle"])
def test_a_damaged_cache_is_replaced(kernel, tmp_path, pattern, content):
    kernel(2)(3.0)
    files = list(tmp_path.rglob(pattern))
    for path in files:
        path.write_bytes(content)
    assert files and kernel(2)(3.0) == 7
    again = kernel(2)
    assert again(3.0) == 7 and sum(again.dispatcher.stats.cache_hits.values()) == 1


def test_a_full_disk_does_not_stop_a_kernel(kernel, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert kernel(2)(3.0) == 7
