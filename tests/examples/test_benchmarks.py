"""The benchmarks' verdicts, on made-up runs."""

from dataclasses import asdict
from math import inf

import pytest

from examples.benchmarks import output, referee, report
from examples.benchmarks.atlas.standings import Entry, Run, Standings
from examples.benchmarks.public import standings as public


def atlas(**entries):
    return Standings("case", "module", seed=0, scale=1.0, cap=30.0, entries=entries)


def exact(seconds, objective=100.0):
    return Entry([Run(None, seconds, objective, objective)])


def test_everybody_gets_their_fastest_run_that_is_accurate_and_feasible():
    ladder = Entry([Run(1e-2, 0.1, 100.01, 100.01), Run(1e-4, 3.0, 100.00005, 100.00005), Run(1e-6, 5.0, 100.0, 100.0)])
    standings = atlas(polynewton=exact(2.0), ladder=ladder, infeasible=exact(0.01, inf))
    assert (standings.fastest_peer(), standings.ratio(), standings.time_to_beat()) == ("ladder", 1.5, 3.0)
    assert standings.outcome("infeasible") == "[inexact]"


def test_a_point_that_gains_from_a_violation_does_not_set_the_optimum():
    standings = atlas(polynewton=exact(2.0), peer=Entry([Run(None, 1.0, 99.0, inf)]))
    assert (standings.optimum(), standings.ratio()) == (100.0, 0.5)


def test_a_side_without_a_time_is_charged_the_cap_unless_it_is_not_installed():
    assert atlas(polynewton=exact(2.0), peer=Entry(failure="over 30 s")).ratio() == 15
    assert atlas(polynewton=exact(2.0), peer=Entry(failure="not installed: peer")).ratio() is None
    lost = atlas(polynewton=Entry(failure="crashed"), peer=exact(3.0))
    assert (lost.ratio(), lost.time_to_beat()) == (0.1, inf)


def test_records_outlive_an_interrupted_write(tmp_path):
    file, standings = tmp_path / "runs.jsonl", atlas(polynewton=exact(2.0), peer=exact(1.0, inf))
    file.write_text('{"case": "cut sh')
    output.append_record(file, asdict(standings))
    assert [Standings.from_record(record) for record in output.read_records(file)] == [standings]


@pytest.mark.parametrize(
    ("test_set", "status", "value", "disputed"),
    [
        ("netlib", "optimal", 1.000001, False),
        ("netlib", "optimal", 1.001, True),
        ("netlib", "infeasible", inf, True),
        ("netlib", "over 30 s", None, False),
        ("netlib_infeasible", "optimal", 1.0, True),
    ],
)
def test_a_claim_that_the_peers_or_the_set_contradict_is_disputed(test_set, status, value, disputed):
    outcomes = {"polynewton": public.Outcome(status, value), "peer": public.Outcome("optimal", 1.0, 0.5)}
    assert public.Standings(test_set, "problem", 30.0, outcomes).is_disputed() == disputed


def test_the_race_says_how_far_off_an_inexact_solver_is():
    entries = {who: referee.Entry([referee.Run(1e-8, 1.0, value)]) for who, value in (("good", 1.0), ("bad", 1.01))}
    assert report.outcome(referee.Standings(1.0, entries), "bad") == "objective off by 1e-02"
