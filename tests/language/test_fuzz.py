"""Any text gives a problem, or a ModelError with a caret."""

import random
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from polynewton.language.atoms import ATOMS

rng = np.random.default_rng(0)
DATA = {name: rng.normal(size=shape) for name, shape in {"A": (3, 3), "B": (2, 3), "b": 3, "c": 2, "C": (3, 1)}.items()}
DATA |= {"S": sp.csr_array(np.diff(np.eye(3), axis=0)), "Z": sp.csc_array((3, 3)), "L": aslinearoperator(DATA["A"])}
DATA |= {"o": [1.0], "O": [[2.0]], "w": [3, 1, 0], "m": [True, False, True], "g": [[0], [1, 2]], "u": [1, np.inf, 2]}
DATA |= {"s": 0.5, "yes": True, "word": "fro", "nothing": None}
LITERALS = [
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "3",
    "1e308",
    "1e-320",
    "1e18",
    "inf",
    "None",
    "True",
    "'F'",
    "'fro'",
    "[]",
    "()",
]
KEYWORDS = ["axis", "keepdims", "k", "p", "M", "order", "x", "weights"]
SEEDS = [
    "minimize 0.5*sum_squares(A@x - b) + s*norm1(S@x) subject to -1 <= x <= u, sum(x) == 1",
    "maximize b@x - norm(x[1:], p=2)**2 - group_norm(x, g) # note",
]


def random_expression(random, depth):
    def part():
        return random_expression(random, depth - random.randint(1, 3))

    def subscript():
        return random.choice([part(), part(), ":", f"{part()}:", f":{part()}", f"::{part()}", "None", "0"])

    if depth <= 0:
        return random.choice(random.choice([["x"], ["x"], list(DATA), LITERALS]))
    kind = random.random()
    if kind < 0.45:
        more = [
            random.choice(["", f"{random.choice(KEYWORDS)}="]) + part() for _ in range(random.choice([0, 0, 1, 1, 2]))
        ]
        return f"{random.choice(list(ATOMS))}({', '.join([part(), *more])})"
    if kind < 0.8:
        return f"({part()} {random.choice(['+', '-', '*', '*', '@', '@', '/', '**'])} {part()})"
    if kind < 0.9:
        return f"{part()}[{', '.join(subscript() for _ in range(random.randint(1, 2)))}]"
    return random.choice([f"{part()}.T", f"(-{part()})", f"[{part()}, {part()}]"])


def random_model(random):
    def part():
        return random_expression(random, random.randint(0, 4))

    relation = random.choice(["<=", ">=", "=="])
    return random.choice(
        [
            f"sum({part()}) + sum_squares(x - 1)",
            f"maximize sum({part()}) - norm1(x)",
            f"norm1(x) subject to {part()} {relation} {part()}",
            f"norm1(x) subject to {part()} {relation} x {relation} {part()}",
        ]
    )


def mutated(random):
    text = list(random.choice(SEEDS))
    for _ in range(random.randint(1, 4)):
        start = random.randrange(len(text))
        junk = random.choice([*"()[],:=<>*@^.-_'\"#\\\n\0 019exT²ᵀ³∞λ≤\ufeff\ud800", chr(random.randrange(0x3000)), ""])
        text[start : start + random.randint(0, 2)] = junk
    return "".join(text)


def build_or_refuse(seed):
    generator = random.Random(seed)
    text = (mutated if seed % 4 == 0 else random_model)(generator)
    variables = generator.choice([None, None, {"x": 3}, {"x": 3}, {"x": ()}, {"x": (3, 3)}, {"x": (3, 1)}, {"x": 1}])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pn.ModelWarning)
            problem = pn.Problem(text, DATA, variables=variables)
        assert repr(problem.canonical) and problem.canonical.latex()
    except pn.ModelError as error:
        assert str(error).endswith("^")
        return None
    except Exception as error:
        error.add_note(f"{text!r} with {variables}")
        raise
    return problem


def test_any_text_gives_a_problem_or_an_error_with_a_caret():
    assert sum(build_or_refuse(seed) is not None for seed in range(3000)) > 200


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "__import__('os').mkdir('made')", "exec(word) + x", "x.__class__"]
)
def test_no_text_runs_code(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(pn.ModelError):
        pn.Problem(text, word="open('made', 'w')")
    assert not list(tmp_path.iterdir())


def nested(pattern, depth):
    text = "x"
    for _ in range(depth):
        text = pattern.format(text)
    return f"sum({text})"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x + " * 200_000 + "x", "characters"),
        ("-" * 5000 + "x", "levels deep"),
        (nested("abs({})", 3000), "levels deep"),
        (nested("norm1({} - 1)", 45), "levels deep"),
        (nested("kl_div({}, 2)", 25), "repeat their arguments|levels deep"),
        ("sum(x**100000)", "too large"),
        ("1e999*sum(x)", "too large"),
        ("9**9**9**9*sum(x)", "overflow"),
        ("sum(reshape(x, (100000, 100000)))", "does not fit"),
        ("sum(big[:, None]@big[None, :]) + sum(exp(big[:, None]@big[None, :]))*x[0]", "too large"),
        ("sum((x[0]*big)[:, None]@(x[1]*big)[None, :])", "too large"),
    ],
    ids=lambda value: value[:30],
)
def test_text_past_a_limit_is_refused(text, cause):
    with pytest.raises(pn.ModelError, match=cause):
        pn.Problem(text, big=np.ones(100_000), variables={"x": 2})


@pytest.mark.parametrize("text", ["x[99999999999]", "sum(x[:99999999999])", "sum(reshape(x, (100000, 100000)))"])
def test_an_inferred_shape_past_the_limit_is_refused(text):
    with pytest.raises(pn.ModelError, match="too large"):
        pn.Problem(text)


@pytest.mark.parametrize("pattern", ["pos({} - 0.01)", "({})", "sin({})", "maximum({}, -1, 0.1)"])
def test_deep_nesting_inside_the_limits_is_solved(pattern):
    result = pn.Problem(f"sum_squares(x - 1) + {nested(pattern, 25)}", variables={"x": 2}).solve()
    assert result.status in ("optimal", "stationary")
