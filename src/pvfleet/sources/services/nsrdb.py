"""The NSRDB's GOES data for the Americas: whole past years, of values at an instant."""

from datetime import date, timedelta
from typing import Any

from pvfleet.sources.weather import FILL_VALUE_LIMIT, Question, WeatherService

_STEP = timedelta(minutes=30)
_RELEASE_MONTH = 7  # a year comes out in the course of the next


def _get(question: Question) -> Any:
    from pvlib.iotools import get_nsrdb_psm4_aggregated

    asked = question.latitude, question.longitude, question.api_key, question.email, question.first.year
    options = {"time_step": 30, "utc": True, "url": question.url, "timeout": question.timeout}
    table = get_nsrdb_psm4_aggregated(*asked, parameters=["ghi", "temp_air", "wind_speed"], **options)[0]
    # The values stand at :00 and :30, so a half hour's mean is that of its two ends. The year's last has only one.
    following = table.shift(-1)
    following.iloc[-1:] = table.iloc[-1:]
    return (table.where(table > FILL_VALUE_LIMIT) + following.where(following > FILL_VALUE_LIMIT)) / 2


def _last_day(today: date) -> date:
    return date(today.year - 1 - (today.month < _RELEASE_MONTH), 12, 31)


SERVICE = WeatherService(
    _get, step=_STEP, first_day=date(1998, 1, 1), last_day=_last_day, look_back_days=0, by_year=True
)
