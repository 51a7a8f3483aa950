"""Arithmetic in x, y and z. It is parsed to a tree and evaluated here, never run as Python."""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.special

from paulitrain.cli.notation import as_python

# It takes a tuple of coordinates.
Function: TypeAlias = Callable[[Any], Any]

_MAX_LENGTH = 2000
_AXES = "xyz"
_VARIABLES = {*_AXES, "r"}
_CONSTANTS: dict[str, complex] = {"pi": math.pi, "e": math.e, "i": 1j, "j": 1j}
_UNARY: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
        *("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
    )
} | {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ln": np.log,
    "sech": lambda x: 1 / np.cosh(x),
    "erf": scipy.special.erf,
}
_FUNCTIONS = {name: (1, function) for name, function in _UNARY.items()} | {
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal}
_NEED_ORDER = _COMPARISONS | {np.minimum, np.maximum, np.mod, np.floor, np.ceil}


def _call(function: Any, *nodes: ast.expr) -> Function:
    arguments = [_build(node) for node in nodes]

    def result(x: Any) -> Any:
        values = [argument(x) for argument in arguments]
        if function in _NEED_ORDER and any(map(np.iscomplexobj, values)):
            raise ValueError("complex numbers have no order, so they cannot be compared or rounded")
        # Comparisons give booleans, which would not subtract.
        return 1.0 * np.asarray(function(*values))

    return result


def _name(node: ast.expr) -> str | None:
    """The name, with or without a module in front as in np.sin."""
    match node:
        case ast.Name(name) | ast.Attribute(ast.Name("np" | "numpy" | "math"), name):
            return name
    return None


def _build(node: ast.expr) -> Function:
    name = _name(node)
    if name == "r":
        return lambda x: functools.reduce(np.hypot, x)
    if name and name in _VARIABLES:
        axis = _AXES.index(name)
        return lambda x: x[axis]
    if name in _CONSTANTS:
        constant = _CONSTANTS[name]
        return lambda x: constant
    match node:
        case ast.Constant(int() | float() as value):
            number = float(value)
            return lambda x: number
        case ast.Constant(complex() as imaginary):
            return lambda x: imaginary
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _call(_OPERATORS[type(operator)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _call(_OPERATORS[type(sign)], operand)
        case ast.Compare(first, tests, rest) if all(type(test) in _OPERATORS for test in tests):
            links = zip(tests, [first, *rest], rest, strict=False)
            parts = [_call(_OPERATORS[type(test)], a, b) for test, a, b in links]
            return lambda x: functools.reduce(np.multiply, (part(x) for part in parts))
        case ast.Call(callee, arguments, []) if (name := _name(callee)) in _FUNCTIONS:
            count, function = _FUNCTIONS[name]
            if len(arguments) != count:
                raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}")
            return _call(function, *arguments)
    raise ValueError(
        f"{ast.unparse(node)!r} is not allowed; use numbers, x, y, z, r, pi, e, i, + - * / ^ % < > "
        f"and the functions {', '.join(_FUNCTIONS)}"
    )


def parse_expression(option: str, text: str, count: int = 1) -> Callable[..., Any] | complex:
    """Return a function of so many coordinates, or a number if none appears."""
    try:
        if len(text) > _MAX_LENGTH:
            raise ValueError(f"it is longer than {_MAX_LENGTH} characters")
        tree = ast.parse(as_python(text, {*_VARIABLES, *_CONSTANTS}), mode="eval").body
        function = _build(tree)
        variables = {
            _name(node) for node in ast.walk(tree) if isinstance(node, ast.expr)
        } & _VARIABLES
        for name in (name for name in _AXES[count:] if name in variables):
            axes = f"{count} axes" if count > 1 else "one axis"
            raise ValueError(f"{name!r} is not allowed with {axes}; --box gives more")
        if len(variables) > 1 and count == 1:
            raise ValueError("it has both x and r, but there is only one variable")
        with np.errstate(all="ignore"):
            value: complex = np.asarray(function((0.0,) * count)).item()
        return (lambda *x: function(x)) if variables else value
    except (SyntaxError, RecursionError, MemoryError):
        cause = "it is not an arithmetic expression"
    except (ValueError, OverflowError) as error:
        cause = str(error)
    raise ValueError(f"{option} {text[:80]!r}: {cause}")


def parse_number(option: str, text: str) -> complex:
    value = parse_expression(option, text)
    if callable(value):
        raise ValueError(f"{option} {text!r}: it must be a number, without x")
    return value


def parse_constant(option: str, text: str) -> float:
    """A real number, which may be infinite."""
    word = text.strip().lower().replace("\u221e", "inf").replace("\u2212", "-")
    if word.lstrip("+-") in ("inf", "infinity"):
        return float(word)
    if (value := parse_number(option, text)).imag:
        raise ValueError(f"{option} {text!r}: it must be real")
    return value.real
