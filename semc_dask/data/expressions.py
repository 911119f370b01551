"""Conditions on the columns of a table, such as `size > 1.01 and class == 0`.

Python's parser gives the tree, and the few kinds of node below are worked out here. Nothing is compiled or executed.
"""

import ast
import difflib
import re
import warnings
from collections.abc import Mapping
from functools import reduce

import numpy as np

from semc_dask.errors import InputError

_MOST_CHARACTERS = 2000
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod, ast.Pow: np.power,
}  # fmt: skip
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}  # fmt: skip
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt}
# In Python & and | would bind more tightly than a comparison, which nobody who writes them here means.
_SPELLINGS = {
    r"&&?": " and ", r"\|\|?": " or ", r"~|!(?!=)": " not ", "\u2265": ">=", "\u2264": "<=", "\u2260": "!=",
    "\u2212": "-", r"(?<![<>=!])=(?!=)": "==", r"\bclass\b": "class_",
}  # fmt: skip


class _Mistake(Exception):
    """Its text is the cause."""


def _quoted(node: ast.AST) -> str:
    return repr(re.sub(r"\bclass_\b", "class", ast.unparse(node))[:60])


def _number(node: ast.AST, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A value, or one for each row."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.array(float(value))
        case ast.Name(id=name):
            if (name := "class" if name == "class_" else name) not in columns:
                near = "".join(f" (is it {each}?)" for each in difflib.get_close_matches(name, columns, 1))
                raise _Mistake(f"there is no column {name!r}{near}")
            return columns[name].astype(float)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _number(operand, columns) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
            return _ARITHMETIC[type(operator)](_number(left, columns), _number(right, columns))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_number(argument, columns))
    raise _Mistake(f"{_quoted(node)} is not a number, a column, or arithmetic on those")


def _compare(left: ast.AST, operator: ast.AST, right: ast.AST, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    values = _number(left, columns)
    if type(operator) in _COMPARISONS:
        return _COMPARISONS[type(operator)](values, _number(right, columns))
    if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set) and right.elts:
        is_among = reduce(np.logical_or, (values == _number(each, columns) for each in right.elts))
        return is_among != isinstance(operator, ast.NotIn)
    raise _Mistake(f"{_quoted(left)} can only be compared by <, <=, >, >=, ==, != or 'in [1, 2]'")


def _truth(node: ast.AST, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    match node:
        case ast.BoolOp(op=operator, values=parts):
            join = np.logical_and if isinstance(operator, ast.And) else np.logical_or
            return reduce(join, (_truth(part, columns) for part in parts))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return ~_truth(operand, columns)
        case ast.Compare(left=first, ops=operators, comparators=rest):
            links = zip([first, *rest], operators, rest, strict=False)
            return reduce(np.logical_and, (_compare(*link, columns) for link in links))
    _number(node, columns)
    raise _Mistake(f"{_quoted(node)} is a number, and not a condition")


def find_rows(source: str, expression: str, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which rows (row,), bool, meet a condition on columns (row,). `source` is what a message calls the expression."""
    text = " ".join(expression.lower().split())
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    try:
        if len(expression) > _MOST_CHARACTERS:
            raise _Mistake(f"has more than {_MOST_CHARACTERS:,} characters")
        if "," in re.sub(r"\bin\s*[\[({][^\])}]*", "", text):
            raise _Mistake("has a comma, where a number needs a decimal point and two conditions need 'and'")
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = _truth(ast.parse(text.strip(), mode="eval").body, columns)
    except (_Mistake, SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        cause = str(error) if isinstance(error, _Mistake) else f"{expression[:100]!r} cannot be read"
        remedy = f'Write it like "size > 1.01 and class == 0". The columns are {", ".join(columns)}'
        raise InputError(source, cause, remedy) from None
    return np.broadcast_to(found, len(next(iter(columns.values()))))
