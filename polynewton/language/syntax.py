"""Parsing: from text to a syntax tree that knows where each part stands."""

from __future__ import annotations

import functools
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput

from polynewton.errors import ModelError, Span, locate
from polynewton.language.hints import explain

MAX_LENGTH = 500_000
CONES = ("ExpCone", "PowCone3D", "PowConeND", "SOC")
MAX_DEPTH = 100

CONSTANTS = {"inf": float("inf"), "∞": float("inf"), "None": None, "True": True, "False": False}

_LOOK_ALIKES = {
    "-": "\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d",
    "*": "\u00b7\u00d7\u2217\u2219\u22c5",
    "/": "\u00f7\u2044\u2215",
    "^": "\u02c6",
    "'": "\u2018\u2019",
    '"': "\u201c\u201d",
    "\n": "\r\u0085\u2028\u2029",
    " ": "\u00a0\u2009\u202f",
    "": "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff",
}
_CLEAN = {ord(odd): plain for plain, odds in _LOOK_ALIKES.items() for odd in odds}
_CLEAN |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_RELATIONS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "⪰": ">>", "⪯": "<<"}


@dataclass(slots=True, eq=False)
class Node:
    kind: str
    value: Any
    children: tuple[Node, ...]
    span: Span
    depth: int
    key: int = -1
    """Equal for nodes of one model that are spelled alike."""


@dataclass(frozen=True, eq=False)
class Syntax:
    text: str
    maximize: bool
    objective: Node
    constraints: tuple[Node, ...]
    names: dict[str, Span]
    """Every name that is not called, with its first place."""
    called: frozenset[str]
    labels: frozenset[str]
    """The names that stand as the groups of a group norm, whose data may be text."""
    _affected: dict[frozenset[str], frozenset[int]] = field(default_factory=dict, init=False)

    def affected_by(self, names: frozenset[str]) -> frozenset[int]:
        """The keys of the nodes whose value can change with these data.

        If a constraint can, so can the powers whose convexity the bounds decide.
        """
        if names not in self._affected:
            keys: set[int] = set()
            bounds_change = [_mark(node, names, keys, powers=False) for node in self.constraints]
            for root in (self.objective, *self.constraints):
                _mark(root, names, keys, powers=any(bounds_change))
            self._affected[names] = frozenset(keys)
        return self._affected[names]


def _mark(node: Node, names: frozenset[str], keys: set[int], powers: bool) -> bool:
    """Add the keys of the nodes that hold one of the names or, if asked for, a power that reads the bounds."""
    below = [_mark(child, names, keys, powers) for child in node.children]
    if any(below) or (powers and _reads_bounds(node)) or (node.kind in ("name", "call") and node.value in names):
        keys.add(node.key)
    return node.key in keys


def _reads_bounds(node: Node) -> bool:
    """Whether the node is a power or a quotient, other than a plain square or a division by a number."""
    if node.kind not in ("**", "/"):
        return False
    right = node.children[1]
    return right.kind != "number" or (node.kind == "**" and right.value != 2)


def normalise_name(name: str) -> str:
    """Python applies this form to keyword arguments, so names in the text must have it too."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def _node(kind: str, value: Any, children: Any, start: int, end: int) -> Node:
    depth = 1 + max([child.depth for child in children]) if children else 1
    if depth > MAX_DEPTH:
        raise ModelError(f"The model is nested more than {MAX_DEPTH} levels deep.", (start, end))
    return Node(kind, value, tuple(children), (start, end), depth)


def _start(item: Any) -> int:
    return item.span[0] if type(item) is Node else item.start_pos


def _end(item: Any) -> int:
    return item.span[1] if type(item) is Node else item.end_pos


def _over(kind: str, value: Any, items: list[Any]) -> Node:
    """A node that spans the items, and has those that are nodes as its children."""
    return _node(kind, value, [item for item in items if type(item) is Node], _start(items[0]), _end(items[-1]))


class _Nodes(Transformer):
    def number(self, items: list[Any]) -> Node:
        value = float(items[0])
        if value == float("inf"):
            raise ModelError("This number is too large for double precision.", (_start(items[0]), _end(items[0])))
        return _over("number", value, items)

    def name(self, items: list[Any]) -> Node:
        return _over("name", normalise_name(items[0].value), items)

    def string(self, items: list[Any]) -> Node:
        return _over("string", items[0].value[1:-1], items)

    def sum(self, items: list[Any]) -> Node:
        return _over("sum", ("+", *(sign.value for sign in items[1::2])), items)

    def signed(self, items: list[Any]) -> Node:
        return _over("sum", (items[0].value,), items)

    def binary(self, items: list[Any]) -> Node:
        return _over("**" if items[1].value == "^" else items[1].value, None, items)

    def squared(self, items: list[Any]) -> Node:
        return _over("**", None, [items[0], _over("number", 2.0, items[1:])])

    def transposed(self, items: list[Any]) -> Node:
        return _over("transposed", None, items)

    def index(self, items: list[Any]) -> Node:
        return _over("index", None, items)

    def slice(self, items: list[Any]) -> Node:
        colons = [position for position, item in enumerate(items) if isinstance(item, Token)]
        given = [sum(colon < position for colon in colons) for position in range(len(items)) if position not in colons]
        return _over("slice", tuple(given), items)

    def call(self, items: list[Any]) -> Node:
        return _over("call", normalise_name(items[0].value), items)

    def keyword(self, items: list[Any]) -> Node:
        return _over("keyword", items[0].value, items)

    def bracket(self, items: list[Any]) -> Node:
        items[1].span = (_start(items[0]), _end(items[2]))
        return items[1]

    def sequence(self, items: list[Any]) -> Node:
        return _over("sequence", None, items)

    def constraint(self, items: list[Any]) -> Node:
        if len(items) == 1 and not (items[0].kind == "call" and items[0].value in CONES):
            raise ModelError("A constraint needs a comparison: '<=', '>=' or '=='.", items[0].span)
        return _over("constraint", tuple(_RELATIONS.get(token.value, token.value) for token in items[1::2]), items)

    def model(self, items: list[Any]) -> list[Any]:
        return items


@functools.cache
def _parser() -> Lark:
    here = Path(__file__).parent
    grammar = here / "model.lark"  # A wheel carries it here; a checkout has it at the top.
    if not grammar.exists():
        grammar = here.parent.parent / "grammar" / "model.lark"
    return Lark(grammar.read_text(encoding="utf-8"), start="model", parser="lalr", transformer=_Nodes())


def parse(text: object) -> Syntax:
    if not isinstance(text, str):
        raise ModelError(f"The model must be a string, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise ModelError(f"The model has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Pass numbers as data.")
    return _parse(text)


@functools.lru_cache(maxsize=64)
def _parse(raw: str) -> Syntax:
    text = raw.replace("\r\n", "\n").translate(_CLEAN)
    try:
        parts: Any = _parser().parse(text)
    except UnexpectedInput as error:
        raise locate(explain(text, error), text=text) from None
    except ModelError as error:
        raise locate(error, text=text) from None
    sense, objective, *constraints = parts
    keys: dict[Any, int] = {}
    names: dict[str, Span] = {}
    called: set[str] = set()
    labels: set[str] = set()

    def visit(node: Node) -> int:
        if node.kind == "name":
            names.setdefault(node.value, node.span)
        elif node.kind == "call":
            called.add(node.value)
        if node.value in ("group_norm", "groups"):  # The call's second argument, or the keyword's value.
            groups = node.children[1:2] if node.kind == "call" else node.children[:1]
            labels.update(group.value for group in groups if group.kind == "name")
        node.key = keys.setdefault((node.kind, node.value, *map(visit, node.children)), len(keys))
        return node.key

    for root in (objective, *constraints):
        visit(root)
    maximize = sense is not None and sense.lower().startswith("max")
    return Syntax(text, maximize, objective, tuple(constraints), names, frozenset(called), frozenset(labels))
