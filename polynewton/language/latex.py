"""A model as LaTeX. Every character that comes from the model is a letter, a digit, or escaped."""

from __future__ import annotations

from polynewton.language.syntax import Node, Syntax

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_SYMBOLS = {name: f"\\{name}" for name in _GREEK.split()} | {"lam": r"\lambda", "inf": r"\infty", "∞": r"\infty"}
_SYMBOLS |= {letter: f"\\{name}" for letter, name in zip("αβγδεζηθκλμνξπρστφχψω", _GREEK.split())}
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", ">>": r"\succeq", "<<": r"\preceq"}
_NORMS = {"norm1": "_1", "norm2": "_2", "norm0": "_0", "norm_inf": r"_\infty", "sum_squares": "_2^2"}
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def _text(word: str) -> str:
    return "".join(c if c.isalnum() else r"\_" if c == "_" else "?" for c in word)


def _name(name: str) -> str:
    stem = name.rstrip("0123456789")
    base = _SYMBOLS.get(stem) or (_text(stem) if len(stem) == 1 else rf"\mathit{{{_text(stem)}}}")
    return base if stem == name else f"{{{base}}}_{{{name[len(stem) :]}}}"


def _number(value: float) -> str:
    digits, _, exponent = f"{value:.12g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits


def _render(node: Node, needed: int = _SUM) -> str:
    text, binding = _parts(node)
    return text if binding >= needed else rf"\left({text}\right)"


def _parts(node: Node) -> tuple[str, int]:
    """The text of a node, and how tightly it binds."""
    children = node.children
    match node.kind:
        case "number":
            return _number(node.value), _PRODUCT if "cdot" in _number(node.value) else _ATOM
        case "name":
            return _name(node.value), _ATOM
        case "string":
            return rf"\mathrm{{{_text(node.value)}}}", _ATOM
        case "sum":
            terms = [f"{sign} {_render(term, _PRODUCT)}" for sign, term in zip(node.value, children)]
            return " ".join(terms).removeprefix("+ "), _SUM
        case "*" | "@":
            has_coefficient = children[0].kind == "number" and children[1].kind != "number"
            sign = r"\," if node.kind == "@" or has_coefficient else r"\cdot"
            return f"{_render(children[0], _PRODUCT)} {sign} {_render(children[1], _POWER)}", _PRODUCT
        case "/":
            return rf"\frac{{{_render(children[0])}}}{{{_render(children[1])}}}", _POWER
        case "**" | "transposed":
            exponent = _render(children[1]) if node.kind == "**" else r"\top"
            return f"{{{_render(children[0], _ATOM)}}}^{{{exponent}}}", _POWER
        case "index":
            return f"{{{_render(children[0], _ATOM)}}}_{{{_listed(children[1:])}}}", _POWER
        case "slice":
            given = dict(zip(node.value, map(_render, children)))
            return ":".join(given.get(i, "") for i in range(3 if 2 in given else 2)), _ATOM
        case "keyword":
            return rf"\mathrm{{{_text(node.value)}}} = {_render(children[0])}", _SUM
        case "sequence":
            return rf"\left[{_listed(children)}\right]", _ATOM
        case "constraint":
            later = [f" {_RELATIONS[relation]} {_render(side)}" for relation, side in zip(node.value, children[1:])]
            return _render(children[0]) + "".join(later), _SUM
    if node.value in _NORMS and len(children) == 1:
        return rf"\left\|{_render(children[0])}\right\|{_NORMS[node.value]}", _POWER
    if node.value == "abs":
        return rf"\left|{_listed(children)}\right|", _ATOM
    return rf"\operatorname{{{_text(node.value)}}}\left({_listed(children)}\right)", _ATOM


def _listed(nodes: tuple[Node, ...]) -> str:
    return ", ".join(map(_render, nodes))


def latex(syntax: Syntax) -> str:
    objective = rf"\mathrm{{{'maximize' if syntax.maximize else 'minimize'}}} \quad {_render(syntax.objective)}"
    constraints = r",\; ".join(map(_render, syntax.constraints))
    return objective + rf" \quad \mathrm{{subject\ to}} \quad {constraints}" * bool(constraints)
