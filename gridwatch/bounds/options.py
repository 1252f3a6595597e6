"""How to assess: the method and its settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from gridwatch.errors import InputError, suggestion
from gridwatch.network.contingency import Criterion

METHODS = ("proven", "linear", "ellipsoid", "affine", "range", "lmi", "sampling")
BALANCES = ("slack", "generators")
COVERS = ("trace", "volume", "faces")


@dataclass(frozen=True)
class Options:
    method: str = "proven"
    balance: str | Mapping[str, float] = "slack"  # or shares by generator identifier
    q_limits: bool = True
    witnesses: bool = True  # without: no search and no adaptive splitting
    split: int = 1  # cut the set evenly into this many segments along each axis
    budget: int = 200  # the most power flows to spend on witnesses and adaptive splitting
    settle_all: bool = True  # if not, spend little on a step once some limit is known to be broken
    persist: bool = True  # if not, spend little where there is no solution or no proof
    voltage_limits: bool = False  # with no solution, ask what the buses lack to stay within their limits
    cover: str = "trace"  # `ellipsoid`: minimum trace, minimum volume, or trace and the face-tight family
    samples: int = 5000  # `sampling`
    seed: int = 0
    lmi_form: Literal["auto", "theorem", "relaxation"] = "auto"
    current_limits_pu: Mapping[str, float] | None = None  # `lmi`: by bus; derived if not given
    p_limits: bool = True
    criterion: Criterion | None = None  # the contingencies to assess besides the base case

    def __post_init__(self) -> None:
        _require_one_of("method", str(self.method), METHODS)
        _require_one_of("cover", self.cover, COVERS)
        if not isinstance(self.balance, Mapping):
            _require_one_of("balance", str(self.balance), BALANCES)
        if self.seed < 0:
            raise InputError(f"seed must be 0 or more, not {self.seed}")
        for name in ("split", "budget", "samples"):
            if not isinstance(getattr(self, name), Integral) or getattr(self, name) < 1:
                raise InputError(f"{name} must be a whole number of at least 1, not {getattr(self, name)}")


def _require_one_of(what: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise InputError(
            f"unknown {what} {value!r}{suggestion(value, known)}; choose from {', '.join(known)}"
        )
