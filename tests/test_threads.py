"""On a crowded machine a solve goes on with one BLAS thread, and leaves their number as it was."""

import itertools
import types

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import polynewton as pn
from polynewton import threads


def blas_threads():
    """Some peers load a BLAS that is built without threads, which is left out."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


@pytest.fixture
def machine(monkeypatch):
    """Sets the share of the processor that a solve gets. Each look at the clock takes a tenth of a second."""

    def give(share):
        wall = itertools.count(step=0.1)
        clock = types.SimpleNamespace(monotonic=lambda: next(wall), thread_time=lambda: share * next(wall))
        monkeypatch.setattr(threads, "time", clock)

    threads._blas.cache_clear()
    monkeypatch.setattr(threads, "_limit", threads._Limit())
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("The number of BLAS threads cannot be set.")
        yield give


def problem():
    rng = np.random.default_rng(0)
    return pn.Problem("sum_squares(A@x - b) + norm1(x)", A=rng.standard_normal((20, 5)), b=rng.standard_normal(20))


@pytest.mark.parametrize(("share", "during"), [(0.4, {1}), (1.0, {2})])
def test_threads_are_given_up_only_while_the_machine_is_crowded(machine, share, during):
    machine(share)
    seen = []
    problem().solve("fista", callback=lambda _: seen.append(blas_threads()))
    assert seen[-1] == during and blas_threads() == {2}


def test_an_exception_restores_the_threads(machine):
    machine(0.4)
    with pytest.raises(ZeroDivisionError):
        problem().solve("fista", callback=lambda now: 1 / (3 - now.iteration) is None)
    assert blas_threads() == {2}
