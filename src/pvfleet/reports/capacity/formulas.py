"""A regression term as a spreadsheet formula."""

import ast
from collections.abc import Mapping

from pvfleet.schemas.expression import parse_term

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.USub: "-", ast.UAdd: "+"}


def spreadsheet_formula(term: str, cells: Mapping[str, str]) -> str:
    """The formula of a term, with the cell that `cells` gives for each variable.

    Every operation is bracketed, since a spreadsheet binds a minus tighter than a power.
    """

    def formula_of(node: ast.expr) -> str:
        match node:
            case ast.Name(id=name):
                return cells[name]
            case ast.UnaryOp(op=op, operand=operand):
                return f"({_SIGNS[type(op)]}{formula_of(operand)})"
            case ast.BinOp(left=left, op=op, right=right):
                return f"({formula_of(left)}{_SIGNS[type(op)]}{formula_of(right)})"
            case ast.Call(func=ast.Name(id=name), args=args):
                return f"{name.upper()}({','.join(map(formula_of, args))})"
        return repr(float(ast.literal_eval(node)))

    return formula_of(parse_term(term))
