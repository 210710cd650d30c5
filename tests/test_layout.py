"""The package's imports point one way, and the quickstart runs."""

import ast
import runpy
import sys

from tests.pages import ROOT

BASE = {"arrays", "compiling", "errors", "runtime"}
BELOW = {
    "linear": set(),
    "smooth": {"linear"},
    "penalties": {"linear"},
    "methods": {"linear", "smooth", "penalties"},
    "language": {"linear", "smooth", "penalties"},
    "canonical": {"linear", "smooth", "penalties", "methods", "language"},
}


def test_each_layer_imports_only_those_below_it():
    for layer, below in BELOW.items():
        for path in (ROOT / "polynewton" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            names = [f"{n.module}.{a.name}" for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names]
            used = {name.split(".")[1] for name in names if name.startswith("polynewton.")}
            assert used <= below | BASE | {layer, "extras"}, path


def test_the_quickstart_recognises_total_variation_and_certifies(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["quickstart.py", "--picture", str(tmp_path / "signal.png")])
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "total variation" in printed and "optimal" in printed
    assert (tmp_path / "signal.png").stat().st_size > 0
