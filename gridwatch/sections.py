"""What every section of the configuration is made of, wherever the section is defined."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

_SECONDS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "ms": 0.001, "m": 60.0, "s": 1.0}
_TERM = re.compile(rf"(\d{{1,12}}(?:\.\d+)?) ?({'|'.join(_SECONDS)}) ?")
_LONGEST = timedelta(days=36500)


class Section(BaseModel):
    """A TOML table. Unknown keys are refused, and so are NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def parse_duration(text: object) -> timedelta:
    """Read "90s", "15m", "1h30m" or "7d". A bare number is refused, since its unit would be a guess."""
    if isinstance(text, timedelta):
        return text
    if not isinstance(text, str) or not text.strip() or _TERM.sub("", text.strip()):
        raise ValueError(
            f'{text!r} is not a duration; write it with a unit, as in "30s", "15m", "4h" or "7d"'
        )
    seconds = sum(float(number) * _SECONDS[unit] for number, unit in _TERM.findall(text))
    if seconds > _LONGEST.total_seconds():
        raise ValueError(f"{text!r} is longer than 100 years")
    return timedelta(seconds=seconds)


def format_duration(duration: timedelta) -> str:
    """The inverse of `parse_duration`, in the largest unit that divides it."""
    seconds = duration.total_seconds()
    unit = next((unit for unit in "dhm" if seconds and seconds % _SECONDS[unit] == 0), "s")
    return f"{seconds / _SECONDS[unit]:.12g}{unit}"


def _positive(duration: timedelta) -> timedelta:
    if duration <= timedelta(0):
        raise ValueError("must be longer than zero")
    return duration


def _identifier(value: object) -> object:
    return str(value) if type(value) is int else value


def beside_the_file(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError("must be a path, in quotes")
    directory: Path = (info.context or {}).get("directory", Path())
    return directory / (Path(value).expanduser() if str(value).startswith("~/") else value)


Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True, ge=1)]
Flag = Annotated[bool, Field(strict=True)]
Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
Period = Annotated[Duration, AfterValidator(_positive)]
Identifier = Annotated[str, BeforeValidator(_identifier), Field(min_length=1)]  # 18 and "18" are one bus
RelativePath = Annotated[Path, BeforeValidator(beside_the_file)]
