"""Parses a matrix entry, such as `0.5 - 0.1i` or `exp(i pi/4)/sqrt(2)`, without `eval`."""

from __future__ import annotations

import cmath
import functools
import math
import re
from collections.abc import Callable

MAX_NESTING = 50
MAX_LENGTH = 2000

FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    "sqrt": lambda z: cmath.sqrt(complex(z.real, z.imag + 0.0)),  # so that sqrt(-1 - 0i) is i too
    "exp": cmath.exp,
    "sin": cmath.sin,
    "cos": cmath.cos,
    "conj": complex.conjugate,
    **dict.fromkeys(["float64", "complex128", "complex64"], complex),
}
_CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j, "j": 1j, "im": 1j, "nan": math.nan}
_CONSTANTS |= dict.fromkeys(["inf", "infinity"], math.inf)
_NAMES = "|".join(sorted([*FUNCTIONS, *_CONSTANTS], key=len, reverse=True))
_TOKEN = re.compile(
    r"(?P<space>\s*)(?:"
    r"(?P<digits>\d+\.?\d*|\.\d+)(?:`[\d.]*)?(?:(?:[ed]|\*\^)(?P<power>[-+]?\d+))?(?P<unit>im|i|j)?"
    rf"|(?:np\.|numpy\.|c?math\.)?(?P<name>{_NAMES})(?![a-z])|(?P<sign>\*\*|[-+*/^()√]))",
    re.ASCII,
)


@functools.lru_cache(maxsize=4096)
def parse_entry(text: str) -> complex | None:
    """Returns the value of lower-case text, or None if it is not a number."""
    if len(text) > MAX_LENGTH:
        return None
    try:
        parser = _Parser(text.strip())
        value = parser.sum(0)
        return None if parser.next() else value
    except (ValueError, ArithmeticError):
        return None


class _Parser:
    """A recursive-descent parser of one entry. It raises ValueError on anything else."""

    def __init__(self, text: str) -> None:
        self._tokens: list[re.Match[str]] = []
        position = 0
        while position < len(text):
            if not (token := _TOKEN.match(text, position)):
                raise ValueError
            self._tokens.append(token)
            position = token.end()
        self._tokens.reverse()

    def next(self) -> str:
        """Returns the kind of the next token without consuming it, or "" at the end."""
        token = self._tokens[-1] if self._tokens else None
        return "" if token is None else token["sign"] or token["name"] or "number"

    def _take(self, *wanted: str) -> str:
        """Consumes and returns the next token if it is one of `wanted`, or else returns ""."""
        found = self.next()
        if found not in wanted:
            return ""
        self._tokens.pop()
        return found

    def sum(self, depth: int) -> complex:
        value = self._product(depth)
        while self.next() in ("+", "-"):
            sign = self._tokens.pop()
            looks_unary = sign["space"] and self._tokens and not self._tokens[-1]["space"]
            term = self._product(depth)
            if looks_unary and (
                value.imag or term.real
            ):  # "1 -2" is two entries; "1 -2i" may be one
                raise ValueError
            value += term if sign["sign"] == "+" else -term
        return value

    def _product(self, depth: int) -> complex:
        value, divided = self._signed(depth), False
        while self.next() not in ("", "+", "-", ")"):
            operator = self._take("*", "/")
            if not operator and (divided or (self.next() == "number" and value != 1j)):
                raise ValueError  # "1/2 pi" is ambiguous, and "1 2" is two entries
            factor, divided = self._signed(depth), operator == "/"
            value = value / factor if divided else value * factor
        return value

    def _signed(self, depth: int) -> complex:
        if depth > MAX_NESTING:
            raise ValueError
        if sign := self._take("+", "-"):
            if self.next() in ("+", "-"):
                raise ValueError
            value = self._signed(depth + 1)
            return value if sign == "+" else 0 - value
        value = self._atom(depth)
        return value ** self._signed(depth + 1) if self._take("^", "**") else value

    def _atom(self, depth: int) -> complex:
        if depth > MAX_NESTING or not self._tokens:
            raise ValueError
        kind, token = self.next(), self._tokens.pop()
        if kind == "number":
            value = float(f"{token['digits']}e{token['power'] or 0}")
            return complex(0, value) if token["unit"] else complex(value)
        if kind in _CONSTANTS:
            return complex(_CONSTANTS[kind])
        if kind == "√" or (kind in FUNCTIONS and self.next() == "("):
            return FUNCTIONS["sqrt" if kind == "√" else kind](self._atom(depth + 1))
        if kind == "(":
            inner = self.sum(depth + 1)
            if self._take(")"):
                return inner
        raise ValueError
