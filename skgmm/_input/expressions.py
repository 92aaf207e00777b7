"""A parser for hypotheses and constraints such as "lag1 + lag2 <= 1". Nothing is executed."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.linalg import Array
from .options import listing

Dual = tuple[float, Array]  # a value and its gradient

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|<=|>=|==|[-+*/^()=<>,;]")
_FUNCTIONS: dict[str, Callable[[float], tuple[float, float]]] = {
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "log": lambda x: (np.log(x), 1 / x),
    "sqrt": lambda x: (np.sqrt(x), 0.5 / np.sqrt(x)),
}
_RELATIONS = {"=": "=", "==": "=", "<=": "<=", "<": "<=", ">=": ">=", ">": ">="}


@dataclass(frozen=True)
class Expression:
    """A function of the parameters. Its degree is 0 if constant, 1 if linear, else more."""

    evaluate: Callable[[Array], Dual]
    degree: int

    def __call__(self, theta: Array) -> Dual:
        with np.errstate(all="ignore"):
            return self.evaluate(theta)


@dataclass(frozen=True)
class Statement:
    """``expression = 0``, ``expression >= 0`` or, without a relation, just the expression."""

    text: str
    expression: Expression
    relation: str


def _combine(symbol: str, left: Expression, right: Expression) -> Expression:
    def evaluate(theta: Array) -> Dual:
        (a, da), (b, db) = left.evaluate(theta), right.evaluate(theta)
        if symbol in "+-":
            return (a + b, da + db) if symbol == "+" else (a - b, da - db)
        if symbol == "*":
            return a * b, da * b + a * db
        if symbol == "/":
            return a / b, (da - a / b * db) / b
        slope = b * a ** (b - 1) * da if left.degree else da
        return a**b, slope + a**b * np.log(a) * db if right.degree else slope

    degrees = left.degree, right.degree
    rule = {"*": sum(degrees), "/": degrees[0] + 2 * degrees[1], "^": 2 * sum(degrees)}
    return Expression(evaluate, min(rule.get(symbol, max(degrees)), 2))


def _constant(value: float) -> Expression:
    return Expression(lambda theta: (np.float64(value), np.zeros(len(theta))), 0)


def _parameter(j: int) -> Expression:
    return Expression(lambda theta: (theta[j], np.eye(1, len(theta), j)[0]), 1)


def _applied(name: str, argument: Expression) -> Expression:
    def evaluate(theta: Array) -> Dual:
        x, dx = argument.evaluate(theta)
        value, slope = _FUNCTIONS[name](x)
        return value, slope * dx if argument.degree else dx

    return Expression(evaluate, min(2 * argument.degree, 2))


class _Parser:
    """Recursive descent. A name may hold any characters: the longest one that fits is taken."""

    def __init__(self, text: str, names: list[str]) -> None:
        self.text, self.names, self.at = text, names, 0
        bare = [name for name in names if name.strip() and not _NUMBER.fullmatch(name)]
        self.bare = sorted(bare, key=len, reverse=True)

    def error(self, expected: str) -> ValueError:
        rest = self.text[self.at :]
        return ValueError(
            f"Cannot read {self.text!r}: expected {expected} at "
            f"{repr(rest) if rest else 'the end'}. The parameters are {listing(self.names)}; "
            "backticks quote a name."
        )

    def skip_spaces(self) -> None:
        self.at = len(self.text) - len(self.text[self.at :].lstrip())

    def accept(self, *symbols: str) -> str:
        self.skip_spaces()
        if (found := _SYMBOL.match(self.text, self.at)) and found.group() in symbols:
            self.at = found.end()
            return found.group()
        return ""

    def statements(self) -> list[Statement]:
        found = []
        while True:
            start, sides, relations = self.at, [self.sum()], []
            spans = [(start, self.at)]
            while relation := self.accept(*_RELATIONS):
                relations.append(_RELATIONS[relation])
                start = self.at
                sides.append(self.sum())
                spans.append((start, self.at))
            texts = [self.text[a:b].strip() for a, b in spans]
            if not relations:
                found.append(Statement(texts[0], sides[0], ""))
            for k, relation in enumerate(relations):  # "a = b = 0" is two statements
                pair = sides[k : k + 2][:: -1 if relation == "<=" else 1]
                text = f"{texts[k]} {relation} {texts[k + 1]}"
                found.append(Statement(text, _combine("-", *pair), relation.replace("<", ">")))
            if not self.accept(",", ";"):
                break
        if self.at < len(self.text):
            raise self.error("an operator")
        return found

    def sum(self) -> Expression:
        result = self.product()
        while symbol := self.accept("+", "-"):
            result = _combine(symbol, result, self.product())
        return result

    def product(self) -> Expression:
        result = self.signed()
        while symbol := self.accept("*", "/"):
            result = _combine(symbol, result, self.signed())
        return result

    def signed(self) -> Expression:
        base = self.name()
        if base is None and (symbol := self.accept("+", "-")):
            return _combine(symbol, _constant(0), self.signed())
        base = base or self.atom()
        return _combine("^", base, self.signed()) if self.accept("**", "^") else base

    def name(self) -> Expression | None:
        self.skip_spaces()
        rest = self.text[self.at :]
        quoted = [(f"`{name}`", name) for name in self.names] if rest.startswith("`") else []
        for spelling, name in quoted + [(name, name) for name in self.bare]:
            if not rest.startswith(spelling):
                continue
            after = rest[len(spelling) :]
            if not re.match(r"[\w.:]", after) and not (
                name in _FUNCTIONS and after.startswith("(")
            ):
                self.at += len(spelling)
                return _parameter(self.names.index(name))
        return None

    def atom(self) -> Expression:
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return _constant(float(number.group()))
        function = next((f for f in _FUNCTIONS if self.text.startswith(f"{f}(", self.at)), "")
        self.at += len(function)
        if not self.accept("("):
            raise self.error("a parameter or a number")
        inner = self.sum()
        if not self.accept(")"):
            raise self.error("a closing parenthesis")
        return _applied(function, inner) if function else inner


def parse(text: str, names: list[str]) -> list[Statement]:
    """Read comma-separated statements about the named parameters."""
    try:
        statements = _Parser(text, names).statements()
        for statement in statements:
            statement.expression(np.ones(len(names)))
    except RecursionError:
        raise ValueError(f"Cannot read {text[:40]!r}...: it is nested too deeply.") from None
    for statement in statements:
        if not statement.expression.degree:
            raise ValueError(
                f"{statement.text!r} involves no parameter. The parameters are {listing(names)}; "
                "backticks quote a name."
            )
    return statements
