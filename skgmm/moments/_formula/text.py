"""From the text of a formula to its terms, with errors in the user's own words."""

from __future__ import annotations

import math
import re
from types import ModuleType
from typing import NamedTuple

from skgmm._data.options import excerpt
from skgmm._storage import stored

MAX_TERMS = 2_000
MAX_DEPTH = 50
SHAPE = "It must look like 'y ~ w + [x ~ z]': controls w, endogenous x and instruments z."

_QUOTED = re.compile(r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_NAME = r"(?:[^\W\d][\w.]*|`_*`)"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DOT = re.compile(r"(?<![\w.`)\]}])\.(?![\w.])")
_PARTS = re.compile(
    r"""(?:(?P<outcome>[^~\[\]]*)~)?
        (?P<before>[^~\[\]]*?)
        (?:(?:\+|(?<=~)|^)\s*
           \[(?P<endogenous>[^~\[\]]+)~(?P<instruments>[^~\[\]]+)\]\s*
           (?P<after>[-+][^~\[\]]*)?
        )?\s*""",
    re.VERBOSE,
)


@stored("Factor")
class Factor(NamedTuple):
    """A column ("lookup"), an expression ("python") or a number ("literal")."""

    text: str
    kind: str


Term = tuple[Factor, ...]
CONSTANT: Term = (Factor("1", "literal"),)


def label(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def written(terms: list[Term]) -> str:
    """Return text that a formula reads back as these terms."""

    def spelled(factor: Factor) -> str:
        if factor.kind == "lookup":
            return factor.text if factor.text.isidentifier() else f"`{factor.text}`"
        # Any code but a single call goes in braces, or its operators would split the term.
        is_one_call = re.fullmatch(r"[\w.]+\(_*\)", _masked(factor.text))
        return factor.text if is_one_call or factor.kind == "literal" else f"{{{factor.text}}}"

    return " + ".join(":".join(map(spelled, term)) for term in terms)


def import_formulaic() -> ModuleType:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("Formulas need formulaic: pip install formulaic") from error
    return formulaic


def _unquoted(text: str) -> str:
    """Replace quoted text by as many underscores, so that operators in quotes are ignored."""
    return _QUOTED.sub(lambda m: m[0][0] + "_" * (len(m[0]) - 2) + m[0][-1], text)


def _masked(text: str, groups: bool = True) -> str:
    """Blank out the inside of quotes, calls, braces and, with ``groups``, other parentheses."""
    characters = list(_unquoted(text))
    opened: list[tuple[int, bool]] = []
    for k, character in enumerate(characters):
        if character in "({":
            call = k > 0 and (characters[k - 1].isalnum() or characters[k - 1] in "_)")
            opened.append((k, groups or call or character == "{"))
            if len(opened) > MAX_DEPTH:
                raise ValueError(
                    f"The formula {excerpt(text)} is nested too deeply. The limit is {MAX_DEPTH} "
                    "levels: compute the inner part as a column."
                )
        elif character in ")}" and opened:
            start, hidden = opened.pop()
            if hidden:
                characters[start + 1 : k] = "_" * (k - start - 1)
    return "".join(characters)


def _shifts(formula: str) -> list[tuple[slice, slice]]:
    """Return the spans of each outermost lag or lead call and of the call's second argument.

    Calls without a second argument are skipped.
    """
    spans = []
    unquoted = _unquoted(formula)
    end = 0
    for start in re.finditer(r"(?<![\w.])(?:lag|lead)\(", unquoted):
        call = re.match(r"\w+\(_*\)", _masked(formula[start.start() :]))
        if call is None or start.start() < end:
            continue
        end = start.start() + call.end()
        second = re.match(r"[^,]*,\s*([^,]*)", _masked(formula[start.end() : end - 1]))
        if second is not None:
            argument = slice(start.end() + second.start(1), start.end() + second.end(1))
            spans.append((slice(start.start(), end), argument))
    return spans


def _function_around(formula: str, position: int) -> str:
    """Return the name of the innermost call that is open at this position; "" if there is none."""
    opened = []
    for bracket in re.finditer(r"([\w.]*)\(|\)", _unquoted(formula)[:position]):
        if bracket[0] != ")":
            opened.append(bracket[1])
        elif opened:
            opened.pop()
    return next(filter(None, reversed(opened)), "")


def _without_ranges(formula: str) -> str:
    """Write lag(x, 1:3) out as (lag(x, 1) + lag(x, 2) + lag(x, 3))."""
    for call, argument in reversed(_shifts(formula)):
        if re.fullmatch(r"(-?\d+\s*:\s*)?-?h\s*", formula[argument]):
            raise ValueError(
                f"The h in {formula[call]!r} is the horizon of skgmm.inference.impulse_response. "
                "To fit one horizon, write its number in place of h."
            )
        if (ends := re.fullmatch(r"(-?\d+)\s*:\s*(-?\d+)\s*", formula[argument])) is None:
            continue
        first, last = map(int, ends.groups())
        if not 0 <= last - first < MAX_TERMS:
            raise ValueError(
                f"The range in {formula[call]!r} must rise, and have at most {MAX_TERMS:,} terms."
            )
        if (function := _function_around(formula, call.start)) not in ("", "I"):
            raise ValueError(
                f"Inside {function}(...), {formula[call]!r} could mean several columns or their "
                "sum. For several columns, put the lag outside, as in lag(log(x), 1:4). For the "
                "sum, put I(...) around the lag."
            )
        before, after = formula[call.start : argument.start], formula[argument.stop : call.stop]
        terms = " + ".join(f"{before}{k}{after}" for k in range(first, last + 1))
        formula = f"{formula[: call.start]}({terms}){formula[call.stop :]}"
    return formula


def powers_of_ranges(formula: str) -> list[str]:
    """Return the ranges of lags or leads inside I(...) that a power follows."""
    return [
        formula[call]
        for call, argument in _shifts(formula)
        if ":" in formula[argument]
        and re.match(r"\s*(\*\*|\^)", formula[call.stop :])
        and _function_around(formula, call.start) == "I"
    ]


def at_horizon(formula: str, horizon: int, everywhere: bool = False) -> str:
    """Put a number in place of h, in lead(y, h) and lead(y, 0:h).

    With ``everywhere``, for data without a column h, also do so in any other code.
    """
    for _, argument in reversed(_shifts(formula)):
        number = re.sub(r"\bh\b", str(horizon), formula[argument])
        formula = formula[: argument.start] + number + formula[argument.stop :]
    if everywhere:
        outside_code = _masked(formula, groups=False)
        for h in reversed(list(re.finditer(r"(?<![\w.])h(?![\w.(])", _unquoted(formula)))):
            if outside_code[h.start()] != "h":
                formula = f"{formula[: h.start()]}({horizon}){formula[h.end() :]}"
    return formula


def split(formula: str) -> dict[str, str]:
    """Return the text of the outcome, the controls, the endogenous terms and the instruments."""
    formula = _without_ranges(formula)
    # A caret before a number is a power in every formula language, but not in Python.
    for caret in reversed(list(re.finditer(r"\^(?=\s*\(?\s*-?\.?\d)", _unquoted(formula)))):
        formula = f"{formula[: caret.start()]}**{formula[caret.end() :]}"
    arithmetic_hidden = _masked(formula, groups=False)
    if "|" in arithmetic_hidden:
        raise ValueError(
            f"Cannot read the '|' in {excerpt(formula)}. Instruments go in brackets, "
            "'y ~ w + [x ~ z]', and the fixed effects of a linear model in absorb=."
        )
    if re.search(r"=|\([^)]*~", arithmetic_hidden):
        raise ValueError(
            f"Cannot read the formula {excerpt(formula)}. Where Stata has (x = z), write square "
            "brackets and a tilde: 'y ~ w + [x ~ z]'. A comparison goes inside I(...)."
        )
    match = _PARTS.fullmatch(_masked(formula))
    if match is None:
        raise ValueError(
            f"Cannot read the formula {excerpt(formula)}. {SHAPE} There is at most one bracket."
        )
    parts = {name: formula[slice(*match.span(name))].strip() for name in match.groupdict()}
    parts["controls"] = f"{parts.pop('before') or '1'} {parts.pop('after')}"
    if re.search(r"[-*/]", _masked(parts["outcome"], groups=False)):
        parts["outcome"] = f"I({parts['outcome']})"  # on the left, these can only be arithmetic
    return parts


def has_dot(text: str) -> bool:
    return bool(_DOT.search(_masked(text, groups=False)))


def with_dot_as(text: str, columns: list[str]) -> str:
    """Write out the dot, which stands for these columns."""
    if not columns:
        raise ValueError("The '.' in the formula stands for the other columns, and X has none.")
    listed = f"({' + '.join(f'`{name}`' for name in columns)})"
    for dot in reversed(list(_DOT.finditer(_masked(text, groups=False)))):
        text = text[: dot.start()] + listed + text[dot.end() :]
    return text


def _with_powers(text: str) -> str:
    """Rewrite x**2 as I(x**2).

    In a formula, ** crosses terms, and x crossed with itself would be just x.
    """
    masked = _masked(text, groups=False)
    power = rf"({_NAME}(?:\(_*\))?|\{{_*\}}|\([^()]*\))\s*\*\*\s*(?:-?{_NUMBER}|\([-\d\s./]*\))"
    for match in reversed(list(re.finditer(power, masked))):
        variables = re.findall(
            rf"{_NAME}(?:\(_*\))?|\{{_*\}}", re.sub(r"(?<![\w.])" + _NUMBER, "", match[1])
        )
        if len(variables) == 1 and not variables[0].startswith("C("):
            inner = text[slice(*match.span())].replace("{", "(").replace("}", ")")
            text = f"{text[: match.start()]}I({inner}){text[match.end() :]}"
    return text


def _most_terms(text: str) -> float:
    """Return a bound on the number of terms, since a*b*c*... expands to exponentially many."""
    # Replace each variable by its count of terms, 1, and reduce from the innermost parentheses out.
    counts = re.sub(rf"{_NAME}(?:\(_*\))?|\{{_*\}}|%in%", " 1 ", _masked(text, groups=False))

    def crossed(piece: str) -> float:
        base, *powers = (float(number) for number in re.findall(r"\d+", piece) or ["1"])
        return base ** min(math.prod(powers), 20) if "@" in piece else base

    def flat(inner: str) -> str:
        """Bound the number of terms of a piece without parentheses. "@" stands for "**"."""
        total = 0.0
        for summand in re.split(r"[-+/]", inner.replace("**", "@")):
            factors = [
                math.prod(
                    crossed(piece) if "@" in piece else _count(piece) for piece in part.split(":")
                )
                for part in summand.split("*")
            ]
            total += math.prod(min(count, 1e6) + 1 for count in factors[:40]) - 1
        return f" {min(total, 1e6):.0f} "

    while (reduced := re.sub(r"\(([^()]*)\)", lambda m: flat(m[1]), counts)) != counts:
        counts = reduced
    return float(flat(counts))


def _count(piece: str) -> float:
    numbers = re.findall(r"(?<= )\d+(?= )", piece)
    return min(float(numbers[0]), 1e6) if numbers else 1.0


def terms_of(text: str, formula: str, intercept: bool = False) -> list[Term]:
    """Parse one part of a formula. Without ``intercept``, a constant is a term only if written."""
    if not text:
        return []
    formulaic = import_formulaic()
    text = _with_powers(text)
    if _most_terms(text) > MAX_TERMS:
        raise ValueError(
            f"The formula {excerpt(formula)} may expand into more than the limit of "
            f"{MAX_TERMS:,} terms. Give the columns their roles by the arguments instead."
        )
    # Replace backquoted names inside Python code by stand-ins, because formulaic fails if such a
    # name is a Python keyword.
    names: dict[str, str] = {}
    outside_code = _masked(text, groups=False)

    def stand_in(match: re.Match[str]) -> str:
        quoted = match[0].startswith("`") and outside_code[match.start()] != "`"
        return names.setdefault(match[0][1:-1], f"_quoted{len(names)}_") if quoted else match[0]

    hidden = _QUOTED.sub(stand_in, text)
    originals = {substitute: name for name, substitute in names.items()}

    def restored(text: str, marks: str) -> str:
        return re.sub(r"_quoted\d+_", lambda m: f"{marks}{originals.get(m[0], m[0])}{marks}", text)

    try:
        parsed = formulaic.Formula(hidden if intercept else f"0 + {hidden}")
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
        if isinstance(error, formulaic.errors.FormulaicError):
            reason = restored(str(error).splitlines()[0], "`")
        elif isinstance(error, RecursionError):
            reason = "A term is nested too deeply. Make it a column."
        else:
            reason = (
                "A term is not valid Python. Put backticks around a name such as `yield`, and "
                "I(...) around a chain of calls."
            )
        raise ValueError(f"Cannot read the formula {excerpt(formula)}. {reason} {SHAPE}") from None
    terms = []
    for term in parsed:
        kinds = [factor.eval_method.value for factor in term.factors]
        factors = [
            Factor(restored(factor.expr, "`" if kind == "python" else ""), kind)
            for factor, kind in zip(term.factors, kinds, strict=True)
        ]
        terms.append(tuple(factors))
    return terms
