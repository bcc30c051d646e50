"""Solcast's historic data: up to 31 days a request, in quarter hours, until a week ago."""

from datetime import date, timedelta
from typing import Any

from pvfleet.sources.weather import Question, WeatherService

_STEP = timedelta(minutes=15)


def _get(question: Question) -> Any:
    from pvlib.iotools import get_solcast_historic

    days = (question.last - question.first).days + 1
    options = {"duration": f"P{days}D", "period": "PT15M", "output_parameters": "ghi,air_temp,wind_speed_10m"}
    place = question.latitude, question.longitude
    table = get_solcast_historic(*place, f"{question.first}T00:00:00Z", question.api_key, **options)[0]
    return table.set_axis(table.index - _STEP / 2)  # pvlib stamps each interval's middle


SERVICE = WeatherService(
    _get,
    step=_STEP,
    first_day=date(2007, 1, 1),
    last_day=lambda today: today - timedelta(days=8),
    look_back_days=3,
)
