"""Every example in the manual and in the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import sys
import types

import matplotlib
import pytest

import polynewton
from examples.datasets import MissingData
from tests.pages import PAGES, python_blocks

MODULES = ["polynewton", *(module.name for module in pkgutil.walk_packages(polynewton.__path__, "polynewton."))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_blocks_of_a_page_run_in_order(page, monkeypatch):
    module = types.ModuleType("manual_page")  # A registered module, so that classes defined in it can be pickled.
    monkeypatch.setitem(sys.modules, module.__name__, module)
    try:
        for block in python_blocks(page):
            exec(compile(block, page, "exec"), vars(module))
    except MissingData as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_in_docstrings_give_what_they_show(name):
    assert not doctest.testmod(importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE).failed
