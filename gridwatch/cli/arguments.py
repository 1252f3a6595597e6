"""Kinds of argument that several commands take."""

import argparse
from datetime import date


def calendar_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not 1900 < day.year < 9000:
        raise argparse.ArgumentTypeError(f"expected a date such as 2027-06-01, not {text!r}")
    return day
