"""The errors and warnings that polynewton raises."""

from __future__ import annotations

Span = tuple[int, int]

_WINDOW = 100
"""This many characters of a long line are shown, and of a long name are compared."""


class ModelError(ValueError):
    """A fault in a model or its data.

    The message shows the model's line with a caret, the cause and, where one is known, the remedy.

    Examples
    --------
    >>> import polynewton as pn
    >>> try:
    ...     pn.Problem("norm_1(x - b)", b=[1.0])
    ... except pn.ModelError as error:
    ...     print(error)
    There is no function called 'norm_1'. Did you mean 'norm1'?
        norm_1(x - b)
        ^^^^^^
    """

    def __init__(self, cause: str, span: Span | None = None) -> None:
        super().__init__(cause)
        self._span = span
        self._text: str | None = None

    def __str__(self) -> str:
        if self._span is None or self._text is None:
            return self.args[0]
        return f"{self.args[0]}\n{_underline(self._text, self._span)}"


class ModelWarning(UserWarning):
    """The model is valid, but probably not what was meant."""


class ConvergenceWarning(UserWarning):
    """A solve ended without a certificate of optimality or stationarity."""


def locate(error: ModelError, *, span: Span | None = None, text: str | None = None) -> ModelError:
    """Give an error the place and the model text that it does not have yet."""
    error._span = error._span or span
    error._text = error._text or text
    return error


def suggest(word: str, choices: list[str]) -> str:
    """A sentence that proposes the nearest choice, or nothing."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word[:_WINDOW].lower(), by_lower, n=1, cutoff=0.7)
    return f" Did you mean '{by_lower[near[0]]}'?" if near else ""


def _underline(text: str, span: Span) -> str:
    start = min(span[0], len(text))
    line_start = text.rfind("\n", 0, start) + 1
    line_end = text.find("\n", start) % (len(text) + 1)
    first = max(line_start, start - _WINDOW // 2) if line_end - line_start > _WINDOW else line_start
    last = min(line_end, first + _WINDOW)
    shown = "".join(c if c.isprintable() else " " for c in text[first:last])
    carets = " " * (start - first) + "^" * max(1, min(span[1], last) - start)
    number = text.count("\n", 0, start) + 1
    heading = f"  line {number}:\n" if "\n" in text.strip() else ""
    return f"{heading}    {shown}\n    {carets}"
