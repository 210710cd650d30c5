"""Syntax errors, explained for the mistakes that people make most."""

from __future__ import annotations

import re

from lark import UnexpectedInput, UnexpectedToken

from polynewton.errors import ModelError

_OPENERS = {")": "(", "]": "["}
_BY_NEXT_TEXT = (
    (r"=[<>]", "Write '<=' or '>=', with the equals sign last."),
    (r">>|<<|[⪰⪯]", "Constraints go after 'subject to', separated by commas."),
    (r"[<>](?!=)", "Strict inequalities are not supported, because a minimum need not exist. Write '{0}='."),
    (r"=(?!=)", "A single '=' only names a keyword argument. For an equality constraint write '=='."),
    (r"!=", "'!=' is not a supported constraint. Use '<=', '>=' or '=='."),
    (r"[<>=]=|[≤≥⩽⩾]", "Constraints go after 'subject to', separated by commas."),
    (r"[|‖∥]+", "Write a norm or an absolute value as a call: norm1(x), norm2(x), abs(x)."),
    (r"\.[*/^]", "'*', '/' and '^' already act on each entry; drop the dot."),
    (r"\.dot\b", "Write the matrix product with '@'."),
    (r"\.\w+", "The only attribute is '.T'. Write a function as a call, such as sum(x)."),
    (r"[¹³⁰-⁹⁻]+", "Write a power with '**'."),
    (r"[¼-¾]", "Write a fraction with '/'."),
    (r"'", "Write the transpose as '.T'."),
    (r"[{}]", "Use round brackets."),
    (r"\\", "A model is plain text, not LaTeX."),
    (r"and\b|&+", "Separate constraints with commas."),
)


def explain(text: str, error: UnexpectedInput) -> ModelError:
    ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    code = re.sub(r"#[^\n]*", lambda comment: " " * len(comment[0]), text)
    position = len(code.rstrip()) if ended else max(error.pos_in_stream or 0, 0)
    before, after = code[:position], code[position:]
    if not code.strip():
        return ModelError("The model is empty. Write an objective, such as 'sum_squares(A@x - b)'.", (0, 1))
    unclosed = _unclosed(before)
    if unclosed is not None and (ended or re.match(r"subject\s|s\.t\b|[<>=]=", after)):
        closer = ")" if code[unclosed] == "(" else "]"
        return ModelError(f"This bracket is never closed. Add a '{closer}'.", (unclosed, unclosed + 1))
    if ended:
        return ModelError("The model ends too early: an operand or a comparison is missing.", (position, position + 1))
    last = re.search(r"[\w.]*$", before.rstrip()[-80:])
    previous = last[0] if last else ""
    if previous in ("np", "numpy", "cp", "cvxpy", "math", "pn") and (name := re.match(r"(\.\w+)+", after)):
        bare = name[0].rpartition(".")[2]
        return ModelError(f"Atoms have no prefix. Write '{bare}'.", (position - len(previous), position + name.end()))
    for pattern, advice in _BY_NEXT_TEXT:
        if found := re.match(pattern, after):
            return ModelError(advice.replace("{0}", found[0]), (position, position + found.end()))
    return _unexpected(before, after, previous, unclosed is not None)


def _unexpected(before: str, after: str, previous: str, inside_brackets: bool) -> ModelError:
    word = re.match(r"\w{1,40}|.", after, re.DOTALL)
    found = word[0] if word else ""
    span = (len(before), len(before) + len(found))
    if found in _OPENERS and not inside_brackets:
        return ModelError(f"This '{found}' closes no bracket. Remove it, or add a '{_OPENERS[found]}'.", span)
    if previous.lower() in ("min", "max") and before.strip() == previous:
        return ModelError(f"Write '{previous.lower()}imize' in full.", (before.index(previous), span[0]))
    if (previous or before.rstrip()[-1:] in _OPENERS) and (found[:1].isalnum() or found == "("):
        if "\n" in before[len(before.rstrip()) :]:
            return ModelError("An operator is missing here, or a comma between two constraints.", span)
        example = f" Did you mean '{previous}*{found}'?" if previous and found != "(" else " Write '*' or '@'."
        return ModelError(f"An operator is missing before '{found}'.{example}", span)
    return ModelError(f"Unexpected {found!r}. Check the operators and brackets around it.", span)


def _unclosed(code: str) -> int | None:
    """The position of the last bracket that is still open."""
    stack: list[int] = []
    for bracket in re.finditer(r"[()\[\]]", code):
        if bracket[0] in "([":
            stack.append(bracket.start())
        elif stack:
            stack.pop()
    return stack[-1] if stack else None
