"""CAMS Radiation through SoDa: irradiance alone, in quarter hours of UTC, with 100 requests a day for an account."""

from datetime import date, timedelta
from typing import Any

from pvfleet.sources.weather import Question, WeatherService


def _get(question: Question) -> Any:
    from pvlib.iotools import get_cams

    host = {"url": question.url.removeprefix("https://").rstrip("/")} if question.url else {}
    asked = question.latitude, question.longitude, question.first, question.last, question.email
    return get_cams(*asked, "cams_radiation", time_step="15min", label="left", timeout=question.timeout, **host)[0]


SERVICE = WeatherService(
    _get,
    step=timedelta(minutes=15),
    first_day=date(2004, 2, 1),
    last_day=lambda today: today - timedelta(days=2),
    look_back_days=7,
)
