"""The [[grid]] and [[grid.asset]] sections."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gridwatch.bounds.options import Options
from gridwatch.config.controls import ControlTables
from gridwatch.config.learning import LearningConfig
from gridwatch.config.meters import MeterConfig
from gridwatch.config.studies import Outage, StudySchedule, TimedLimit
from gridwatch.errors import suggestion
from gridwatch.feeds.mapping.section import FeedConfig
from gridwatch.sections import (
    Count,
    Duration,
    Flag,
    Identifier,
    Number,
    Period,
    RelativePath,
    Section,
    beside_the_file,
)

MAX_STEPS = 2000
_NEED_CONTINGENCIES = (
    "emergency_factor", "emergency_vm_min_pu", "emergency_vm_max_pu", "lost_load_alarm_mw",
    "remedy_after_outages",
)  # fmt: skip

AssetKind = Literal["solar", "wind", "load", "other"]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Voltage = Annotated[Number, Field(gt=0, le=2)]
Unbalance = Annotated[Number, Field(gt=0, lt=1)]


def _plain(name: str) -> str:
    if name != name.strip() or any(unicodedata.category(letter) == "Cc" for letter in name):
        raise ValueError("may not hold control characters, or begin or end with a space")
    return name


Name = Annotated[Identifier, AfterValidator(_plain)]


def _curve(value: object) -> object:
    return value if isinstance(value, dict) else {"0s": value}


# A fraction by lead time, joined by straight lines. One number stands for a flat curve.
ErrorCurve = Annotated[dict[Duration, Fraction], BeforeValidator(_curve), Field(min_length=1)]


def _by_hours(errors: dict[int, float]) -> dict[timedelta, float]:
    return {timedelta(hours=hours): error for hours, error in errors.items()}


def _all_or_a_file(value: object, info: ValidationInfo) -> str | Path:
    if not isinstance(value, str | Path):
        raise ValueError('must be "all", or the path of a table')
    return "all" if value == "all" else beside_the_file(value, info)


def require_unique(what: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} {what} are named {name!r}")


class ForecastErrors(Section):
    """± around a forecast that has no range: a fraction of capacity, or for a load, of the forecast."""

    solar: ErrorCurve = _by_hours({0: 0.10, 1: 0.20, 4: 0.30, 24: 0.35})
    wind: ErrorCurve = _by_hours({0: 0.10, 1: 0.20, 4: 0.30, 24: 0.40})
    load: ErrorCurve = _by_hours({0: 0.05, 4: 0.10, 24: 0.15})
    other: ErrorCurve = _by_hours({0: 0.10, 24: 0.20})


class Pick(Section):
    """The loads, or for any other kind of asset the generators, that fit and that no other asset takes."""

    name: Identifier = "*"  # a pattern for the name or the identifier, with * ? and [ ]
    kind: Literal["solar", "wind", "other"] | None = None


class AssetConfig(Section):
    name: Name
    kind: AssetKind
    bus: Identifier | None = None
    generator: Identifier | None = None
    generators: Annotated[tuple[Identifier, ...], Field(min_length=1)] | None = None
    loads: Annotated[tuple[Identifier, ...], Field(min_length=1)] | None = None
    area: Identifier | None = None
    feeder: Identifier | None = None  # a branch: every load that only it supplies
    pick: Pick | None = None
    member_error: NotNegative = 0.0  # how far a member may be from its share, as a fraction of its size
    capacity_mw: Positive | None = None
    min_mw: Number | None = None
    q_per_p: Number | None = None
    q_error_mvar: NotNegative = 0.0
    curtailable: Flag | None = None  # by a remedy; solar and wind are by default
    reactive_support_mvar: NotNegative = 0.0  # what a remedy may ask of it, either way
    error: ErrorCurve | None = None
    telemetry_max_age: Period | None = None

    @field_validator("kind", mode="before")
    @classmethod
    def _pv_is_solar(cls, kind: object) -> object:
        return "solar" if kind == "pv" else kind

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        places = ("bus", "generator", "generators", "loads", "area", "feeder", "pick")
        given = [key for key in places if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(places)}{found}")
        if given[0] in ("loads", "area", "feeder") and self.kind != "load":
            raise ValueError(f'an asset that takes over loads must have kind = "load", not "{self.kind}"')
        if given[0] in ("generator", "generators") and self.kind == "load":
            raise ValueError('an asset that takes over a generator cannot have kind = "load"')
        if self.pick and self.pick.kind and self.kind == "load":
            raise ValueError("loads have no kind to pick by; give a name")
        if self.member_error and given[0] in ("bus", "generator"):
            raise ValueError(f"member_error is for a group, and an asset with a {given[0]} has no members")
        if self.bus is not None and self.kind != "load" and self.capacity_mw is None:
            raise ValueError("capacity_mw is missing")
        if self.min_mw is not None and self.capacity_mw is not None and self.min_mw > self.capacity_mw:
            raise ValueError(f"min_mw ({self.min_mw:g}) is above capacity_mw ({self.capacity_mw:g})")
        return self


class BusLimits(Section):
    """Voltage limits for one bus, over the grid's and the file's."""

    id: Identifier
    vm_min_pu: Voltage | None = None
    vm_max_pu: Voltage | None = None
    unbalance_max_ratio: Unbalance | None = None


class BranchRating(Section):
    """A rating for one branch, over the file's."""

    id: Identifier
    rating_mva: Positive


class GridConfig(ControlTables):
    name: Name
    network: RelativePath
    timezone: str = "UTC"
    interval: Period = timedelta(seconds=60)
    deadline: Period | None = None
    look_ahead: Duration = timedelta(hours=4)
    step: Period = timedelta(minutes=15)
    vm_min_pu: Voltage | None = None
    vm_max_pu: Voltage | None = None
    unbalance_max_ratio: Unbalance | None = None
    load_error: Fraction = 0.0
    telemetry_error: Fraction = 0.0
    telemetry_max_age: Period = timedelta(minutes=5)
    telemetry_frozen_after: Duration = timedelta(hours=1)  # zero for never
    forecast_max_age: Period = timedelta(hours=48)
    method: str = Options.method
    balance: Literal["slack", "generators"] = "slack"
    shares: dict[str, NotNegative] = Field(default_factory=dict)  # of the imbalance, by generator
    q_limits: Flag = True
    controls: RelativePath | None = None
    fixed_controls: Flag = False
    p_limits: Flag = True
    budget: Count = Options.budget
    contingencies: Annotated[str | Path | None, PlainValidator(_all_or_a_file)] = None
    emergency_factor: Positive = 1.0
    emergency_vm_min_pu: Voltage | None = None
    emergency_vm_max_pu: Voltage | None = None
    lost_load_alarm_mw: NotNegative | None = None  # an outage that cuts more off a spur raises an alarm
    remedy_after_outages: Flag = False
    errors: ForecastErrors = ForecastErrors()
    assets: tuple[AssetConfig, ...] = Field(default=(), alias="asset")
    buses: tuple[BusLimits, ...] = Field(default=(), alias="bus")
    branches: tuple[BranchRating, ...] = Field(default=(), alias="branch")
    meters: tuple[MeterConfig, ...] = Field(default=(), alias="meter")
    feeds: tuple[FeedConfig, ...] = Field(default=(), alias="feed")
    learning: LearningConfig = LearningConfig()
    studies: tuple[StudySchedule, ...] = Field(default=(), alias="study")
    outages: tuple[Outage, ...] = Field(default=(), alias="outage")
    timed_limits: tuple[TimedLimit, ...] = Field(default=(), alias="limit")

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def time_allowed(self) -> timedelta:
        """For one cycle."""
        return self.deadline or max(0.8 * self.interval, timedelta(seconds=3))

    @field_validator("name")
    @classmethod
    def _topic_level(cls, name: str) -> str:
        if set(name) & set("/\\+#") or name.startswith("."):
            raise ValueError(
                "goes into topics and paths, so it may not hold /, \\, + or #, or begin with a dot"
            )
        if name == "status":
            raise ValueError('"status" is the topic of the daemon\'s own status; choose another name')
        return name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"unknown time zone {name!r}{suggestion(name, available_timezones())}") from None
        return name

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        return Options(method=method).method

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_unique("assets", (asset.name for asset in self.assets))
        require_unique("studies", (study.name for study in self.studies))
        require_unique("[[grid.bus]] tables", (bus.id for bus in self.buses))
        require_unique("[[grid.branch]] tables", (branch.id for branch in self.branches))
        require_unique("[[grid.meter]] tables", (" ".join(meter.element) for meter in self.meters))
        if self.vm_min_pu and self.vm_max_pu and self.vm_min_pu >= self.vm_max_pu:
            raise ValueError(f"vm_min_pu ({self.vm_min_pu:g}) is not below vm_max_pu ({self.vm_max_pu:g})")
        if self.step < timedelta(seconds=1) or self.step.microseconds or timedelta(days=1) % self.step:
            raise ValueError("step must be a whole number of seconds that divides a day")
        if self.look_ahead / self.step > MAX_STEPS:
            raise ValueError(f"look_ahead holds more than {MAX_STEPS} steps")
        for key in _NEED_CONTINGENCIES if self.contingencies is None else ():
            if getattr(self, key) != GridConfig.model_fields[key].default:
                raise ValueError(f'{key} needs contingencies, which is "all" or a file')
        if self.shares and self.balance != "generators":
            raise ValueError('shares need balance = "generators"')
        if self.shares and not any(self.shares.values()):
            raise ValueError("at least one of the shares must be above zero")
        return self
