"""The grammar of a user's filter condition. It is parsed and checked, never executed."""

import ast
from collections.abc import Callable

from pvfleet.errors import suggestion
from pvfleet.schemas.channels import RECORD_CHANNELS

_MAX_LENGTH = 500  # characters
_MAX_NUMBER = 1e30
EXTRA_VARIABLES = ("expected_power", "power_factor", "humidity")
TERM_VARIABLES = ("irradiance", "poa", "poa_rear", "ghi", "t_ambient", "t_module", "wind")
VARIABLES = (*RECORD_CHANNELS, *EXTRA_VARIABLES, "irradiance", "hour")
FUNCTIONS = {"abs": (1, 1), "min": (2, 9), "max": (2, 9)}  # fewest and most arguments
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


def parse_condition(text: str) -> ast.expr:
    """The tree of a condition such as `wind < 10 and power / poa > 4`, or a ValueError that says what is wrong."""
    return _parse(text, _check_condition, "a condition. Write it like: wind < 10 and poa > 500")


def parse_term(text: str) -> ast.expr:
    """The tree of a regression term such as `irradiance * t_module`."""
    tree = _parse(text, _check_number, "a term. Write it like: irradiance * t_module")
    if unknown := set(variables_in(tree)) - set(TERM_VARIABLES):
        raise ValueError(f"a term cannot use {min(unknown)}. It can use {', '.join(TERM_VARIABLES)}")
    return tree


def _parse(text: str, check: Callable[[ast.expr], None], what: str) -> ast.expr:
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"it is longer than {_MAX_LENGTH} characters. Split it")
    try:
        tree = ast.parse(" ".join(text.split()), mode="eval").body
        check(tree)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f'"{text}" is not {what}') from None
    return tree


def _check_condition(node: ast.expr) -> None:
    match node:
        case ast.BoolOp(values=values):
            for value in values:
                _check_condition(value)
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            _check_condition(operand)
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(isinstance(op, _COMPARISONS) for op in ops):
            for side in (left, *rest):
                _check_number(side)
        case _:
            raise ValueError(f'"{ast.unparse(node)}" is not a comparison. Join comparisons with and, or, not')


def _check_number(node: ast.expr) -> None:
    match node:
        case ast.Constant(value=int() | float() as value) if abs(value) < _MAX_NUMBER:
            pass
        case ast.Name(id=name):
            if name not in VARIABLES:
                raise ValueError(f'"{name}" is not a channel. {suggestion(name, VARIABLES)}')
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            _check_number(operand)
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC):
            _check_number(left)
            _check_number(right)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if (
            name in FUNCTIONS and FUNCTIONS[name][0] <= len(args) <= FUNCTIONS[name][1]
        ):
            for argument in args:
                _check_number(argument)
        case _:
            raise ValueError(
                f'"{ast.unparse(node)}" is not allowed. Use channels, numbers, + - * / **, abs, min and max, '
                "and join comparisons with and, or, not"
            )


def variables_in(tree: ast.expr) -> list[str]:
    """The channels and other variables that a condition or a term uses, in order of name."""
    return sorted({node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id in VARIABLES})
