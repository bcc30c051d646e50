"""NASA POWER: hourly means in UTC for the whole globe, without a key. Hours that are not ready come as -999."""

from datetime import date, timedelta
from typing import Any

from pvfleet.sources.weather import Question, WeatherService


def _get(question: Question) -> Any:
    from pvlib.iotools import get_nasa_power

    place, address = (question.latitude, question.longitude), {"url": question.url} if question.url else {}
    return get_nasa_power(*place, question.first, question.last, ["ghi", "temp_air", "wind_speed"], **address)[0]


SERVICE = WeatherService(
    _get,
    step=timedelta(hours=1),
    first_day=date(2001, 1, 1),
    last_day=lambda today: today - timedelta(days=7),
    look_back_days=14,
)
