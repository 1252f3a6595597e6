"""A stretch of time, with all that is known about it. The daemon, studies and backtests all make these."""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import datetime

from gridwatch.bounds.injections import Injections
from gridwatch.network.model import Network


@dataclass(frozen=True, eq=False)
class Case:
    """One state that the network takes during a step."""

    network: Network
    planned: tuple[str, ...] = ()  # the outages and limits in force, in words


@dataclass(frozen=True)
class Evidence:
    """What bears on a step's verdict, besides its bounds."""

    missing: tuple[str, ...] = ()  # assets with no usable data, taken over their whole physical range
    unbounded: tuple[str, ...] = ()  # those of them that have no such range
    blind: bool = False  # no asset has data
    beyond_data: bool = False  # blind, and so not worth an alarm about any limit
    notes: tuple[str, ...] = ()

    @property
    def lacking(self) -> bool:
        """Too little is known for an all-clear, or for advice."""
        return self.blind or bool(self.unbounded)


@dataclass(frozen=True, eq=False)
class Step:
    start: datetime
    end: datetime
    injections: Injections
    cases: tuple[Case, ...]
    evidence: Evidence
    fingerprint: Hashable  # equal for steps that have the same injections

    @property
    def present(self) -> bool:
        """The present is an instant."""
        return self.start == self.end

    @property
    def planned(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(change for case in self.cases for change in case.planned))
