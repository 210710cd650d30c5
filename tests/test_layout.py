"""The package's imports point one way, and the quickstart runs."""

import ast
import graphlib
import runpy
import sys

from tests.pages import ROOT

PACKAGE = ROOT / "polynewton"
LAYERS = [
    {"arrays", "compiling", "errors", "extras", "frames", "options", "progress", "runtime", "threads"},
    {"operators"},
    {"systems"},
    {"smooth", "cones"},
    {"penalties"},
    {"program"},
    {"steps"},
    {"methods"},
    {"presolve"},
    {"auto"},
    {"driver"},
    {"language"},
    {"canonical"},
    {"instance"},
    {"sensitivity"},
    {"result"},
    {"solving"},
    {"tuning"},
    {"problem"},
    {"cvxpy", "plot", "sklearn"},
]
"""From the bottom up. A module imports its own folder and those on earlier lines."""
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports():
    """For each module, those of the package that it imports anywhere in its text."""
    files = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): p
        for p in PACKAGE.rglob("*.py")
    }
    del files["__init__"]
    graph = {}
    for name, path in files.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(n, ast.ImportFrom)]
        targets = [
            f"{n.module}.{a.name}".partition(".")[2]
            for n in nodes
            if n.module.startswith("polynewton")
            for a in n.names
        ]
        graph[name] = {target if target in files else target.rpartition(".")[0] for target in targets}
    return graph


def test_nothing_imports_upward():
    for name, targets in imports().items():
        own = name.partition(".")[0]
        for other in {target.partition(".")[0] for target in targets} - {own}:
            assert HEIGHT[other] < HEIGHT[own] or HEIGHT[other] == HEIGHT[own] == 0, f"{name} imports {other}"


def test_the_language_never_sees_a_solver():
    for name, targets in imports().items():
        if name.startswith("language"):
            assert all(t.startswith("language") or HEIGHT[t.partition(".")[0]] < HEIGHT["program"] for t in targets), (
                name
            )


def test_no_modules_import_each_other_in_a_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_quickstart_recognises_total_variation_and_certifies(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["quickstart.py", "--picture", str(tmp_path / "signal.png")])
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "total variation" in printed and "optimal" in printed
    assert (tmp_path / "signal.png").stat().st_size > 0
