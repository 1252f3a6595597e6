"""Measurements with a stated error, and what came of them."""

from dataclasses import dataclass, field

from gridwatch.encoding import Codec, Json

UNITS = {"vm_pu": "pu", "p_from_mw": "MW", "q_from_mvar": "Mvar", "i_from_ka": "kA"}


@dataclass(frozen=True)
class Measurement:
    """The true value lies within `error` of `value`."""

    kind: str
    element: str
    value: float
    error: float
    origin: tuple[str, str] | None = field(default=None, compare=False)  # file and place, for messages

    @property
    def label(self) -> str:
        return f"{self.kind} of {'bus' if self.kind == 'vm_pu' else 'branch'} {self.element}"


_MEASUREMENT = Codec(Measurement, "kind element value error")


@dataclass(frozen=True)
class MeterCheck:
    used: tuple[Measurement, ...] = ()  # the bounds or the witnesses hold only if these are right
    agree: bool = True  # a solution was found that agrees with them all
    mismatch: bool = False  # it is proven that none does
    suspects: tuple[Measurement, ...] = ()  # without any one of these the rest agree; the likeliest first
    culprit: Measurement | None = None  # the first suspect, or with none the meter that is furthest off
    expected: float = 0.0  # what the culprit would read at a solution that fits the others

    @property
    def fault(self) -> str | None:
        if self.culprit is None:
            return None
        finding = (
            "no point of the set agrees with the measurements"
            if self.mismatch
            else "no point of the set was found that agrees with the measurements"
        )
        reading = f"{self.culprit.value:.6g} {UNITS[self.culprit.kind]}"
        return f"{finding}; the likeliest culprit is {self.culprit.label}, which reads {reading}"

    def to_dict(self) -> Json:
        return {
            "used": list(map(_MEASUREMENT.encode, self.used)),
            "mismatch": self.mismatch,
            "culprit": self.culprit and _MEASUREMENT.encode(self.culprit),
            "suspects": list(map(_MEASUREMENT.encode, self.suspects)),
        }
