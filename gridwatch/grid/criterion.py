"""From the user's settings to the contingencies that a grid must withstand."""

from os import PathLike

from gridwatch.errors import InputError
from gridwatch.files import StrPath
from gridwatch.network.contingency import Criterion
from gridwatch.network.model import Network
from gridwatch.tables.contingencies import read_contingencies
from gridwatch.tables.options import DEFAULT_OPTIONS, TableOptions


def criterion_for(
    network: Network,
    contingencies: StrPath | None,
    emergency_factor: float = 1.0,
    emergency_vm_min_pu: float | None = None,
    emergency_vm_max_pu: float | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
) -> Criterion | None:
    """`contingencies` is "all", or a file."""
    limits = emergency_factor, emergency_vm_min_pu, emergency_vm_max_pu
    if contingencies is None:
        if Criterion(None, *limits) != Criterion():
            raise InputError('emergency limits hold after an outage: give contingencies too, "all" or a file')
        return None
    if not isinstance(contingencies, str | PathLike):
        raise InputError('contingencies is "all", or the path of a table')
    listed = None if contingencies == "all" else read_contingencies(contingencies, network, options)
    return Criterion(listed, *limits)


def criterion_in_words(criterion: Criterion) -> str:
    sides = {"at least": criterion.vm_min, "at most": criterion.vm_max}
    voltages = " and ".join(f"{words} {limit:g} pu" for words, limit in sides.items() if limit)
    factor = f", times {criterion.emergency_factor:g}," if criterion.emergency_factor != 1 else ""
    return (
        f"After an outage, the emergency ratings{factor} apply, "
        f"and voltages must be {voltages or 'within their normal limits'}."
    )
