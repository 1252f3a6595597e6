"""The alarm for meters that have long disagreed with the model."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from gridwatch.alarms.findings import Finding
from gridwatch.alarms.health import general_alarm

ID = "model-mismatch"


class Mismatch(NamedTuple):
    label: str
    element: str
    measured: float
    modelled: float
    text: str
    lasting: bool  # steadily or on and off, for `mismatch_delay`


def model_mismatch(mismatches: Sequence[Mismatch], active: bool, now: datetime) -> Iterator[Finding]:
    """They come worst first. Once it is `active`, any of them keeps it so."""
    if not mismatches or not (active or any(one.lasting for one in mismatches)):
        return
    worst = mismatches[0]
    message = f"The model does not match the grid: {worst.text}."
    if len(mismatches) > 1:
        message += f" In all, {len(mismatches)} measurements disagree."
    alarm = general_alarm(
        ID, "warning", now, message + " The bounds cannot be trusted.",
        element=worst.element, elements=tuple(dict.fromkeys(one.label for one in mismatches)),
        worst=worst.measured, bound=worst.modelled,
    )  # fmt: skip
    yield Finding(alarm, delay=timedelta(0))
