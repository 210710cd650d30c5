"""Random models with means, ratios, running maxima and cones: ``python -m tests.differential.conic FIRST LAST``."""

import collections
import re
import sys

import cvxpy as cp
import numpy as np

from tests.differential.generator import ATOMS, Case, design
from tests.differential.judge import judge_case

# In a template, M@x + s is positive at a hidden point, and so is v@x + d.
LOSSES = ["sum_squares(x - c)", "sum_squares(x - c)", "norm1(x - c)", "norm2(x - c)", "0.01*norm1(x)"]
TERMS = [
    "-geo_mean(M@x + s)",
    "-geo_mean(M@x + s, w)",
    "-geo_mean(minimum(M@x + s, 1))",
    "-sqrt(geo_mean(M@x + s))",
    "-harmonic_mean(M@x + s)",
    "-0.1*pnorm(M@x + s, 0.5)",
    "-0.5*pnorm(M@x + s, 0.8)",
    "-pnorm(M@x + s, -2)",
    "inv_prod(M@x + s)",
    "sum(xexp(pos(M@x + s)/2))",
    "sum(xexp(abs(x)))",
    "sum(cummax(M@x + s))",
    "norm2(cummax(abs(x)))",
    "cvar(M@x + s, 0.7)",
    "quad_over_lin(M@x + s, v@x + d)",
    "quad_over_lin(abs(x), sqrt(v@x + d))",
]
CONSTRAINTS = [
    "x >= -1",
    "v@x + d == 1",
    "geo_mean(M@x + s) >= 0.5",
    "geo_mean(M@x + s, w) >= norm2(x)/4",
    "harmonic_mean(M@x + s) >= 0.6",
    "pnorm(M@x + s, 0.5) >= 2",
    "inv_prod(M@x + s) <= 3",
    "cummax(M@x + s) <= 2",
    "cvar(M@x + s, 0.5) <= 1.5",
    "quad_over_lin(x, v@x + d) <= 4",
    "ExpCone(x[0] - 2, v@x + d, x[-1] + 2)",
    "PowCone3D(v@x + d, x[0] + 2, x[-1], 0.3)",
    "PowConeND(M@x + s, x[0]/2, a)",
    "SOC(v@x + d + 3, M@x + s)",
]
ROUNDING = 1e-13
"""An entry this close to the edge of a domain, where the slope is infinite, may be on either side of it."""
_CALLED = re.findall(r"(\w+)\(", " ".join(TERMS + CONSTRAINTS))


def _up_to_rounding(function):
    """CVXPY's value is not finite where rounding leaves an entry just below zero."""

    def make(*arguments):
        atom = function(*arguments)
        exact = atom.numeric
        atom.numeric = lambda values: exact([np.where(values[0] > -ROUNDING, np.maximum(values[0], 0.0), values[0])])
        return atom

    return make


def _measured(kind, shortfall):
    """CVXPY finds a cone's violation by a solve, whose error is larger than what the judge allows."""

    def make(*arguments):
        cone = kind(*arguments)
        cone.violation = lambda: shortfall(*(getattr(own, "value", own) for own in arguments))
        return cone

    return make


def _exponential_shortfall(x, y, z):
    """The least of the moves along the first axis, along the last, and to the cone's flat face."""
    to_face = max(x, abs(y), -z)
    return min(to_face, y * np.exp(x / y) - z, x - y * np.log(z / y)) if min(y, z) > 0 else to_face


def _power_shortfall(entries, z, weights):
    return max(-np.min(entries), abs(z) - np.prod(np.maximum(np.add(entries, ROUNDING), 0.0) ** weights))


NAMES = ATOMS | {name: getattr(cp, name) for name in _CALLED}
NAMES["pnorm"], NAMES["geo_mean"] = _up_to_rounding(cp.pnorm), _up_to_rounding(cp.geo_mean)
NAMES["ExpCone"] = _measured(cp.ExpCone, _exponential_shortfall)
NAMES["PowCone3D"] = _measured(cp.PowCone3D, lambda x, y, z, a: _power_shortfall([x, y], z, np.array([a, 1 - a])))
NAMES["PowConeND"] = _measured(cp.PowConeND, _power_shortfall)


def draw(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 2, 3, 5, 12]))
    hidden, data, texts = rng.uniform(-0.5, 0.5, size), {}, [[], [], []]
    for kind, (templates, count) in enumerate([(LOSSES, 1), (TERMS, rng.integers(3)), (CONSTRAINTS, rng.integers(3))]):
        for template in map(str, rng.choice(templates, count, replace=False)):
            rows, number = rng.integers(2, 8), sum(map(len, texts))
            M, v, w = design(rng, rows, size), rng.standard_normal(size), rng.integers(0, 4, rows) + np.eye(rows)[0]
            w[-1] += 1
            own = {"M": M, "s": rng.uniform(0.5, 1.5, rows) - M @ hidden, "v": v, "d": 1 - v @ hidden, "w": w}
            # Clarabel aborts unless the exponents of a cone add up to one without rounding.
            own |= {
                "a": (1 + rng.multinomial(32 - rows, np.ones(rows) / rows)) / 32,
                "c": 2 * rng.standard_normal(size),
            }
            data |= {f"{name}{number}": own[name] for name in re.findall(r"\b[Msvdwac]\b", template)}
            texts[kind].append(re.sub(r"\b([Msvdwac])\b", rf"\g<1>{number}", template))
    units, weight = 10.0 ** (rng.uniform(-6, 6, 2) * (rng.random(2) < 0.25))
    constraints = [*texts[2], "abs(x) <= 3"]
    return Case(" + ".join(texts[0] + texts[1]), constraints, data, size, np.full(size, units), weight, names=NAMES)


def judge(seed):
    return judge_case(draw(seed))


if __name__ == "__main__":
    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict, case = judge(seed), draw(seed)
        tally[verdict.status] += 1
        if verdict.fault or not verdict.settled:
            print(seed, verdict.status, verdict.fault or "", "|", case.objective, "|", *case.constraints, flush=True)
    print(dict(tally))
