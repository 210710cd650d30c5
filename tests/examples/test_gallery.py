"""The gallery's scripts run, and its page shows their models."""

import importlib

import pytest

import polynewton as pn
from tests.pages import ROOT

NAMES = sorted({path.stem for path in (ROOT / "examples" / "gallery").glob("*.py")} - {"__init__", "canvas"})


@pytest.mark.parametrize("name", NAMES)
def test_an_application_is_certified_and_drawn(name, monkeypatch):
    statuses, solve = [], pn.Problem.solve

    def recorded(*arguments, **options):
        result = solve(*arguments, **options)
        statuses.append(result.status)
        return result

    monkeypatch.setattr(pn.Problem, "solve", recorded)
    figure = importlib.import_module(f"examples.gallery.{name}").run()
    assert set(statuses) == {"stationary" if name == "index_tracking" else "optimal"}
    assert all(axes.has_data() for axes in figure.axes)


@pytest.mark.parametrize("name", NAMES)
def test_the_page_shows_an_application_with_its_model(name):
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert importlib.import_module(f"examples.gallery.{name}").MODEL.strip() in page
    assert f"(gallery/{name}.png)" in page
