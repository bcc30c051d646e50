"""A user's condition or regression term, translated node by node into a Polars expression."""

import ast
import operator
from collections.abc import Callable

import polars as pl

from pvfleet.schemas.zones import local

_OPERATORS: dict[type, Callable[[pl.Expr, pl.Expr], pl.Expr]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip


def translate(node: ast.expr, zone: str = "UTC") -> pl.Expr:
    """The Polars expression for a tree from `parse_condition` or `parse_term`. The user's text is never executed.

    A name is a column, except `hour`, which is the time of day in `zone` as a decimal number. Arithmetic that has no
    result, such as 0 / 0, gives null.
    """
    match node:
        case ast.Constant(value=int() | float() as value):
            return pl.lit(float(value), pl.Float64)
        case ast.Name(id="hour"):
            return local(zone).dt.hour() + local(zone).dt.minute() / 60
        case ast.Name(id=name):
            return pl.col(name)
        case ast.UnaryOp(op=op, operand=operand):
            inner = translate(operand, zone)
            return ~inner if isinstance(op, ast.Not) else -inner if isinstance(op, ast.USub) else inner
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](translate(left, zone), translate(right, zone)).fill_nan(None)
        case ast.BoolOp(op=op, values=values):
            join = pl.all_horizontal if isinstance(op, ast.And) else pl.any_horizontal
            return join(translate(value, zone) for value in values)
        case ast.Compare(left=left, ops=ops, comparators=rest):
            sides = [translate(side, zone) for side in (left, *rest)]
            return pl.all_horizontal(_OPERATORS[type(op)](sides[i], sides[i + 1]) for i, op in enumerate(ops))
        case ast.Call(func=ast.Name(id=name), args=args):
            arguments = [translate(argument, zone) for argument in args]
            return (
                arguments[0].abs()
                if name == "abs"
                else (pl.min_horizontal if name == "min" else pl.max_horizontal)(arguments)
            )
    raise AssertionError(f"parse_condition let {ast.dump(node)} through")
