import subprocess
import sys

from tests.pages import ROOT

SCRIPT = """
import multiprocessing, os, threading
import numpy as np

def state():
    return dict(os.environ), threading.enumerate(), multiprocessing.get_start_method(allow_none=True)

before = state()
import polynewton as pn
problem = pn.Problem("sum_squares(A@x - b) + lam*norm1(x)", A=np.eye(6, 3) + 1, b=np.arange(6), lam=1)
for progress in (None, True):
    problem.path("lam", count=3, progress=progress)
    problem.cross_validate("lam", ["A", "b"], count=3, folds=2, progress=progress)
assert state() == before, (state()[1:], state()[0].items() ^ before[0].items())
multiprocessing.set_start_method("spawn")
"""


def test_paths_and_their_bars_leave_the_process_as_it_was():
    # The test runner has imported joblib, whose variable a child would inherit.
    script = "import os; os.environ.pop('KMP_INIT_AT_FORK', None)" + SCRIPT
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stderr
    assert "3/3" in run.stderr
