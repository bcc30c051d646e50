"""A filter by a condition that the user writes."""

from pvfleet.methods.capacity.filters.base import CannotRun, Drop, Outcome, Scope
from pvfleet.methods.expressions import translate
from pvfleet.schemas.expression import parse_condition, variables_in
from pvfleet.schemas.filters import Expression


def expression(settings: Expression, scope: Scope) -> Outcome:
    """Drops the records that fail the condition `keep`, or that meet the condition `drop`.

    A record on which the condition cannot be worked out fails `keep` and escapes `drop`.
    """
    text = settings.keep or settings.drop or ""
    tree = parse_condition(text)
    if absent := sorted(set(variables_in(tree)) - scope.plant.channels - {"hour", "irradiance"}):
        return CannotRun(f"the plant has no {absent[0]} channel")
    holds = translate(tree, scope.plant.site.zone).fill_null(False)
    detail = f"{'keeps' if settings.keep else 'drops'} {text}" + (f": {settings.reason}" if settings.reason else "")
    return Drop(~holds if settings.keep else holds, detail)
