"""Compile and evaluate the Python expressions in a formula, with their lags split out."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.options import excerpt, listing
from skgmm._numerics.limits import check_allocation, check_width

from .text import Factor, import_formulaic

_QUOTED = re.compile(r"""`([^`]*)`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_STAND_IN = re.compile(r"_column(\d+)_")
# _SHIFTS are the methods that read one other period. _WINDOWS are all the methods that read other
# rows, however many.
_SHIFTS = ("shift", "diff", "pct_change")
_WINDOWS = {*_SHIFTS, "roll", "rolling", "ewm", "expanding", "ffill", "bfill", "interpolate"}
_WINDOWS |= {"cumsum", "cumprod", "cummax", "cummin"}


@dataclass
class Shift:
    """A subexpression that reads other rows, and so is evaluated before any row is dropped.

    Attributes
    ----------
    method : {"shift", "diff", "pct_change", "window"}
        The first three use the value of ``argument`` from ``lag`` periods before. For "window",
        ``argument`` is evaluated as written, such as ``x.rolling(3).mean()``.
    order : (time, entity), optional
        The columns named in ``lag(x, time=..., entity=...)``.
    """

    text: str
    method: str
    argument: Code
    lag: int = 0
    order: tuple[str | None, str | None] | None = None


@dataclass
class Code:
    """A parsed expression, in which columns and shifts are replaced by placeholder names.

    ``columns`` and ``shifts`` map each placeholder to its column name or its Shift. ``stateful``
    maps the placeholder of a transform such as ``center`` to the text of the call and the
    function's name.
    """

    text: str
    tree: ast.expr
    columns: dict[str, str] = field(default_factory=dict)
    shifts: dict[str, Shift] = field(default_factory=dict)
    stateful: dict[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def all_shifts(self) -> list[Shift]:
        """The shifts in the expression, including nested shifts."""
        direct = list(self.shifts.values())
        return direct + [inner for shift in direct for inner in shift.argument.all_shifts]

    @property
    def all_columns(self) -> set[str]:
        """The columns that the expression reads, directly or through a shift."""
        codes = [self, *(shift.argument for shift in self.all_shifts)]
        return {name for code in codes for name in code.columns.values()}

    @property
    def subject(self) -> str | None:
        """The column, if the expression is just a column or ``C(column, ...)``."""
        match self.tree:
            case ast.Name(id=name) | ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return self.columns.get(name)
            case ast.Call(func=ast.Name(id=function), args=[ast.Name(id=name), *_]):
                is_categorical = self.stateful.get(function, ("", ""))[1] == "C"
                return self.columns.get(name) if is_categorical else None
        return None

    def evaluate(
        self, inputs: dict[str, pd.Series], states: dict[str, dict[str, Any]], clip: bool = False
    ) -> Any:
        """Run the code. Transforms such as ``center`` fill their state once, and then reuse it.

        With ``clip``, a spline is flat beyond its outer knots, unless the formula says otherwise.
        """
        if isinstance(self.tree, ast.Name) and self.tree.id in inputs:
            return inputs[self.tree.id]
        names = _transforms()
        for name, (call, function) in self.stateful.items():
            names[name] = partial(
                _call_with_size_check, names[function], _state=states.setdefault(call, {})
            )
            if clip and function == "bs":
                names[name] = partial(names[name], extrapolation="clip")
        program = compile(ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval")
        try:
            with np.errstate(all="ignore"):
                return eval(program, names | inputs)
        except Exception as error:
            message = f"Cannot evaluate {self.text!r} in the formula: {str(error).rstrip('.')}."
            if isinstance(error, NameError):
                message += (
                    " It may use the columns of X, np and formulaic's transforms, but none of "
                    "your own variables."
                )
            raise ValueError(message) from error


def _transforms() -> dict[str, Any]:
    transforms = import_formulaic().transforms.TRANSFORMS
    return {**transforms, "C": partial(_categorical, transforms["C"])}


def _call_with_size_check(
    transform: Callable[..., object], data: Any, *arguments: object, **options: Any
) -> object:
    """Refuse a polynomial or a spline with too many columns, before it is made."""
    for count in (*arguments[:1], options.get("degree"), options.get("df")):
        if isinstance(count, int) and transform.__name__ not in ("scale", "standardize"):
            check_width(count, "The number of its columns", "Ask for fewer.")
            check_allocation(3.0 * count * len(data), "Its columns", "Ask for fewer.")
    return transform(data, *arguments, **options)


def _categorical(
    encode: Callable[..., object], data: Any, *arguments: object, **options: Any
) -> object:
    """Refuse values outside ``levels=``, which would otherwise join the base level."""
    if options.get("levels") is not None:
        values = pd.Series(np.asarray(data)).dropna()
        if len(outside := values[~values.isin(list(options["levels"]))].unique()):
            raise ValueError(f"the values {listing(outside.tolist())} are not among its levels")
    return encode(data, *arguments, **options)


def compile_factor(
    factor: Factor, columns: Collection[str], missing: Callable[[str], object]
) -> Code:
    """Parse a factor, given the names of the columns.

    ``missing`` is called with any unknown name, and should raise.
    """
    if factor.kind == "lookup":
        if factor.text not in columns:
            missing(factor.text)
        return Code(factor.text, ast.Name("_column0_", ast.Load()), {"_column0_": factor.text})
    compiler = _Compiler(columns, missing)
    source = _QUOTED.sub(lambda m: m[0] if m[1] is None else compiler.stand_in(m[1]), factor.text)
    try:
        code = compiler.code(compiler.resolve(ast.parse(source, mode="eval").body))
    except RecursionError:
        raise ValueError(
            f"{excerpt(factor.text)} is nested too deeply. Make it a column."
        ) from None
    code.text = factor.text
    return code


class _Compiler:
    """Gives every column a stand-in name, then takes the shifts out of the expression."""

    def __init__(self, columns: Collection[str], missing: Callable[[str], object]) -> None:
        self.columns = columns
        self.missing = missing
        self.used: list[str] = []
        self.transforms = _transforms()

    def stand_in(self, name: str) -> str:
        if name not in self.columns:
            self.missing(name)
        if name not in self.used:
            self.used.append(name)
        return f"_column{self.used.index(name)}_"

    def column(self, node: ast.expr) -> str | None:
        """Return the name of the column that a stand-in node refers to; None for other nodes."""
        match = _STAND_IN.fullmatch(node.id) if isinstance(node, ast.Name) else None
        return self.used[int(match[1])] if match else None

    def text(self, node: ast.expr) -> str:
        """Return the source of a node, with the column names in place of their stand-ins."""

        def spelled(match: re.Match[str]) -> str:
            name = self.used[int(match[1])]
            return name if name.isidentifier() else f"`{name}`"

        return _STAND_IN.sub(spelled, ast.unparse(node))

    def resolve(self, tree: ast.expr) -> ast.expr:
        """Replace the names of columns by stand-ins.

        A name that is called is a function, even if X has a column of that name.
        """
        nodes = list(ast.walk(tree))
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        functions += [node.value for node in nodes if self._in_namespace(node)]  # type: ignore[attr-defined]
        for node in nodes:
            if not isinstance(node, ast.Name) or node.id in local or self.column(node):
                continue
            known = node.id in self.transforms or hasattr(builtins, node.id)
            if not any(node is f for f in functions) and (node.id in self.columns or not known):
                node.id = self.stand_in(node.id)
        return _replaced(tree, self._quoted_by_q)

    def _in_namespace(self, node: ast.AST) -> bool:
        """Tell whether this is ``np.log`` or ``contr.sum``, as opposed to a column's method."""
        if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
            return False
        space = node.value.id
        return space in ("np", "contr") and hasattr(self.transforms[space], node.attr)

    def _quoted_by_q(self, node: ast.expr) -> ast.expr | None:
        """Return the stand-in for ``Q("name")``, and None for any other node."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(self.stand_in(name), ast.Load())
        return None

    def code(self, tree: ast.expr, window: bool = False) -> Code:
        """Compile a resolved tree, and replace each shift by a stand-in.

        With ``window``, the tree is already the argument of a window, so window methods stay in
        place.
        """
        code = Code(self.text(tree), tree)

        def hoist(node: ast.expr) -> ast.expr | None:
            if (shift := self._shift(node, window)) is None:
                return None
            name = f"_shift{len(code.shifts)}_"
            code.shifts[name] = shift
            return ast.Name(name, ast.Load())

        for node in list(ast.walk(tree)):
            if isinstance(node, ast.Call):
                node.spelling = getattr(node, "spelling", None) or self.text(node)  # type: ignore[attr-defined]
        code.tree = _replaced(tree, hoist)
        for node in ast.walk(code.tree):
            if isinstance(node, ast.Name) and (name := self.column(node)) is not None:
                code.columns[node.id] = name
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                transform = self.transforms.get(node.func.id)
                if getattr(transform, "__is_stateful_transform__", False):
                    name = f"_stateful{len(code.stateful)}_"
                    code.stateful[name] = (node.spelling, node.func.id)  # type: ignore[attr-defined]
                    node.func.id = name
        return code

    def _shift(self, node: ast.expr, window: bool) -> Shift | None:
        """Return the Shift for a call that reads other rows, and None for any other node."""
        if not isinstance(node, ast.Call):
            return None
        text = self.text(node)
        options = {keyword.arg: keyword.value for keyword in node.keywords}
        if isinstance(node.func, ast.Name) and node.func.id in ("lag", "lead") and node.args:
            time, entity = (self._named(options.pop(key, None), text) for key in ("time", "entity"))
            lag = _whole_number([*node.args[1:], *options.values()])
            if lag is None or not set(options) <= {"k", "offset"}:
                raise ValueError(
                    f"Cannot read {text!r}. Write lag(x), lag(x, 2) or lag(x, 2, time=year, "
                    "entity=firm), with a whole number. For several lags, write lag(x, 1:4)."
                )
            order = (time, entity) if time or entity else None
            lag = -lag if node.func.id == "lead" else lag
            return Shift(text, "shift", self.code(node.args[0]), lag, order)
        methods = _chain_of_methods(node)
        if methods and methods[0] in _SHIFTS and len(set(methods) & {"groupby", *_WINDOWS}) == 1:
            receiver = node.func.value  # type: ignore[attr-defined]
            lag = _whole_number([*node.args, *options.values()])
            is_method = not (isinstance(receiver, ast.Name) and receiver.id == "np")
            if lag is not None and set(options) <= {"periods"} and is_method:
                return Shift(text, methods[0], self.code(receiver), lag)
        if not window and set(methods) & _WINDOWS:
            return Shift(text, "window", self.code(node, window=True))
        return None

    def _named(self, node: ast.expr | None, text: str) -> str | None:
        """Return the column that a ``time=`` or ``entity=`` argument names."""
        if node is None:
            return None
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        if (name := self.column(node)) is None:
            raise ValueError(f"In {text!r}, time and entity must each name a column.")
        return name


def _chain_of_methods(node: ast.expr) -> list[str]:
    """Return ["mean", "rolling"] for x.rolling(3).mean()."""
    methods = []
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        methods.append(node.func.attr)
        node = node.func.value
    return methods


def _whole_number(arguments: list[ast.expr]) -> int | None:
    """Return the one literal argument, 1 if there is none, and None if it is anything else."""
    try:
        (value,) = [ast.literal_eval(argument) for argument in arguments] or [1]
    except ValueError:
        return None
    return value if isinstance(value, int) else None


def _replaced(tree: ast.expr, substitute: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """Replace each outermost node for which ``substitute`` returns a node in place of None."""

    class Transformer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            other = substitute(node) if isinstance(node, ast.expr) else None
            return other or self.generic_visit(node)

    return Transformer().visit(tree)
