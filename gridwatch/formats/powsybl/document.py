"""The one place that calls pypowsybl: its importers, its tables, and its load flow."""

import csv
import io
import logging
import re
import warnings
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gridwatch.errors import InputError, import_extra
from gridwatch.formats.powsybl.sources import require_state
from gridwatch.formats.rows import Row, rows_of

_NO_LIMIT = 1e30  # IIDM writes the largest double for "none", and CGMES the largest float
_SELECTED = "selectedOperationalLimitsGroupIds"
_INJECTIONS = ("generators", "batteries", "vsc_converter_stations", "lcc_converter_stations")


@dataclass(frozen=True)
class LoadFlow:
    """What pypowsybl's load flow found, in the islands where it converged."""

    kilovolts: dict[str, float]  # by bus
    injected_mva: dict[str, complex]  # by generator, battery or converter


@dataclass(frozen=True)
class Hidden:
    """What is in no table of pypowsybl's."""

    load_models: dict[str, dict[str, float]]  # the coefficients, by load
    extensions: list[tuple[str, str]]  # element and kind
    overload_systems: list[str]
    selected_limits: dict[tuple[str, str], list[str]]  # the sets that apply, by element and end


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


class Iidm:
    def __init__(self, file: Path, library: Any, network: Any, is_cgmes: bool) -> None:
        self.file, self.is_cgmes = file, is_cgmes
        self._library, self._network = library, network
        self._tables: dict[str, list[Row]] = {}
        self._solutions: dict[bool, LoadFlow] = {}
        # Then the bus-breaker view keeps every switch, and telemetry can address disconnectors too.
        dropped = [row.index for row in self.rows("switches") if row.number("node1", -1) >= 0]
        if dropped:
            network.update_switches(id=dropped, retained=[True] * len(dropped))
        self._tables.clear()

    def rows(self, table: str) -> list[Row]:
        """A table by its name in pypowsybl. Further levels of its index become columns."""
        if table not in self._tables:
            self._tables[table] = self._read(self._network, table)
        return self._tables[table]

    def extension(self, name: str) -> dict[str, Row]:
        return {row.index: row for row in rows_of(self._network.get_extensions(name), self.file, name)}

    @cached_property
    def hidden(self) -> Hidden:
        found = Hidden({}, [], [], {})
        for _, element in ElementTree.iterparse(io.StringIO(self._network.save_to_string("XIIDM"))):
            tag, name = _tag(element), element.get("id", "")
            for key, value in element.items():
                if key.startswith(_SELECTED):
                    found.selected_limits[name, key.removeprefix(_SELECTED)] = next(csv.reader([value]))
            if tag == "load":
                for model in (child for child in element if _tag(child) in ("zipModel", "exponentialModel")):
                    found.load_models[name] = {key: float(value) for key, value in model.items()}
            elif tag == "extension":
                found.extensions.extend((name, _tag(child)) for child in element)
            elif tag == "overloadManagementSystem":
                found.overload_systems.append(name)
            elif tag == "substation":
                element.clear()
        return found

    def solution(self, shared: bool) -> LoadFlow:
        """Solve a copy, with the imbalance shared among the generators or left at the slack bus."""
        if shared not in self._solutions:
            self._solutions[shared] = self._solve(shared)
        return self._solutions[shared]

    def _solve(self, shared: bool) -> LoadFlow:
        network, flow = self._network, self._library.loadflow
        # Loads depend on voltage here too. But Open Load Flow counts one with an exponential law twice.
        exponential = any("np" in model for model in self.hidden.load_models.values())
        original, variant = network.get_working_variant_id(), f"solved {shared}"
        network.clone_variant(original, variant)
        network.set_working_variant(variant)
        try:
            parameters = flow.Parameters(
                distributed_slack=shared,
                write_slack_bus=False,
                voltage_init_mode=flow.VoltageInitMode.DC_VALUES,
                component_mode=flow.ComponentMode.ALL_CONNECTED,
                provider_parameters={"useLoadModel": "false" if exponential else "true"},
            )
            results = flow.run_ac(network, parameters)
            solved = {str(r.synchronous_component_num) for r in results if r.status.name == "CONVERGED"}
            kilovolts = {
                row.index: row.number("v_mag")
                for row in self._read(network, "bus_breaker_view_buses")
                if row.has("v_mag") and row.text("synchronous_component") in solved
            }
            injected = {
                row.index: -complex(row.number("p"), row.number("q", 0))
                for table in _INJECTIONS
                for row in self._read(network, table)
                if row.has("p") and row.text("bus_breaker_bus_id") in kilovolts
            }
            return LoadFlow(kilovolts, injected)
        except self._library.PyPowsyblError:
            return LoadFlow({}, {})  # each caller says what it does without one
        finally:
            network.set_working_variant(original)

    def _read(self, network: Any, table: str) -> list[Row]:
        every_set = {"show_inactive_sets": True} if table == "loading_limits" else {}
        frame = getattr(network, f"get_{table}")(all_attributes=True, **every_set)
        if frame.index.nlevels > 1:
            frame = frame.reset_index(level=list(range(1, frame.index.nlevels)))
        for column in frame.select_dtypes("float"):
            frame[column] = frame[column].where(frame[column].abs() < _NO_LIMIT)
        noun = re.sub(r"(?<=ch)es$|s$", "", table.replace("batteries", "battery")).replace("_", " ")
        return rows_of(frame, self.file, noun)


def read_document(file: Path, sources: dict[str, bytes]) -> Iidm:
    require_state(sources, file)
    for name in ("powsybl", "pypowsybl"):  # what matters of their reports is in our errors and approximations
        logging.getLogger(name).setLevel(logging.getLogger(name).level or logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        library = import_extra("pypowsybl", "powsybl", "Reading CGMES, UCTE, XIIDM or RAWX")
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name, content in sources.items():
            packed.writestr(name, content)
    try:
        network = library.network.load_from_binary_buffer(archive)
    except library.PyPowsyblError as error:
        raise InputError(_explain(str(error), sources), file) from error
    is_cgmes = any(name.endswith(".xml") and b"/schema/iidm/" not in x[:2000] for name, x in sources.items())
    return Iidm(file, library, network, is_cgmes)


def _explain(message: str, sources: dict[str, bytes]) -> str:
    cause = " ".join(re.sub(r"(\w+\.)+\w+(Exception|Error): ", "", message).split())[:400].rstrip(".")
    if any(name.endswith(".xml") for name in sources):
        cause += ". CGMES needs the EQ, TP and SSH profiles and the boundary set in one archive or folder"
    return f"pypowsybl cannot import it: {cause}"
