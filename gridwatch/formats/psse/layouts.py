"""The sections of each version of RAW, and PSS/E's names for their fields. `-` is one that is not read."""

import re
from collections.abc import Mapping
from functools import cache

VERSIONS = range(30, 36)

_SINCE_34 = (
    *("system-wide", "bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer"),
    *("area", "two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line"),
    *("multi-section line", "zone", "inter-area transfer", "owner", "FACTS device", "switched shunt"),
    *("GNE device", "induction machine", "substation"),
)
# Writers name the sections in comments, each in words of its own. The first that fits counts.
_WORDS = {
    "substation": "SUBSTATION", "system-wide": "SYSTEM.WIDE", "switching device": "SWITCHING",
    "impedance correction": "CORRECTION", "branch": "NON.?TRANSFORMER|^(AC )?(BRANCH|LINE)",
    "transformer": "TRANSFORMER", "inter-area transfer": "TRANSFER|TRANSACTION",
    "multi-section line": "MULTI.?SECTION", "multi-terminal DC line": "MULTI.?TERMINAL",
    "VSC DC line": "VSC|VOLTAGE.SOURCE", "two-terminal DC line": "(TWO|2).?TERMINAL",
    "fixed shunt": "FIXED", "switched shunt": "SWITCHED",
    "induction machine": "INDUCTION", "GNE device": "GNE", "FACTS device": "FACTS", "generator": "GENERATOR",
    "bus": "^BUS", "load": "^LOAD", "area": "^AREA", "zone": "^ZONE", "owner": "^OWNER",
}  # fmt: skip

_TWELVE_RATINGS = "RATEA RATEB" + " -" * 10
_OWNERS = "- " * 8
_BLOCKS = " ".join(f"N{block} B{block}" for block in range(1, 9))
_BLOCKS_WITH_STATUS = " ".join(f"S{block} N{block} B{block}" for block in range(1, 9))
_VSC_CONVERTER = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS - - - MAXQ MINQ VSREG"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX - - - - - LINX - - SET1 SET2 - FCREG"
# By kind of line, then by the first version that has the layout.
_FIELDS = {
    "case": {30: "IC SBASE REV XFRRAT NXFRAT"},
    "bus": {30: "I NAME BASKV IDE GL BL AREA - VM VA", 31: "I NAME BASKV IDE AREA - - VM VA NVHI NVLO"},
    "load": {
        30: "I ID STATUS - - PL QL IP IQ YP YQ",
        34: "I ID STATUS - - PL QL IP IQ YP YQ - - - DGENP DGENQ DGENF",
    },
    "fixed shunt": {30: "I ID STATUS GL BL"},
    "generator": {
        30: f"I ID PG QG QT QB VS IREG MBASE - - - - - STAT RMPCT PT PB {_OWNERS} WMOD WPF",
        34: f"I ID PG QG QT QB VS IREG MBASE - - - - - STAT RMPCT PT PB {_OWNERS} WMOD WPF NREG",
        35: f"I ID PG QG QT QB VS IREG NREG MBASE - - - - - STAT RMPCT PT PB - {_OWNERS} WMOD WPF",
    },
    "branch": {
        30: "I J CKT R X B RATEA RATEB - GI BI GJ BJ ST",
        34: f"I J CKT R X B NAME {_TWELVE_RATINGS} GI BI GJ BJ ST",
    },
    "switching device": {30: f"I J CKT X {_TWELVE_RATINGS} STAT - - - NAME"},
    "transformer": {30: f"I J K CKT CW CZ CM MAG1 MAG2 - NAME STAT {_OWNERS} - ZCOD"},
    "impedances": {30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1"},
    "winding": {
        30: "WINDV NOMV ANG RATEA RATEB - COD CONT RMA RMI VMA VMI NTP TAB CR CX",
        34: f"WINDV NOMV ANG {_TWELVE_RATINGS} COD CONT RMA RMI VMA VMI NTP TAB CR CX - NODE",
        35: f"WINDV NOMV ANG {_TWELVE_RATINGS} COD CONT NODE RMA RMI VMA VMI NTP TAB CR CX",
    },
    "area": {30: "I ISW"},
    "two-terminal DC line": {30: "NAME MDC RDC SETVL VSCHD - RCOMP"},
    "line-commutated converter": {30: "IP NB ANMX ANMN RC XC EBAS TR TAP - - - SETVL"},
    "VSC DC line": {30: "NAME MDC RDC"},
    "VSC converter": {30: _VSC_CONVERTER, 34: f"{_VSC_CONVERTER} - NREG", 35: f"{_VSC_CONVERTER} NREG"},
    "impedance correction": {30: "I"},
    "multi-terminal DC line": {30: "NAME NCONV NDCBS NDCLN MDC VCONV - VCONVN"},
    "DC bus": {30: "IDC IB - - - IDC2"},
    "DC link": {30: "IDC JDC - RDC", 31: "IDC JDC - - RDC"},
    "multi-section line": {30: "I J ID"},
    "inter-area transfer": {30: "ARFROM ARTO TRID"},
    "FACTS device": {30: _FACTS, 34: f"{_FACTS} - NREG", 35: f"{_FACTS} NREG"},
    "switched shunt": {
        30: f"I MODSW VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_BLOCKS}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_BLOCKS}",
        34: f"I MODSW ADJM STAT VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_BLOCKS} NREG",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT {_BLOCKS_WITH_STATUS}",
    },
    "GNE device": {30: "NAME - NTERM"},
    "induction machine": {30: "I ID STAT - - - - - - - MBASE - - PSET - - - - - - XA XM - X1 - - X3"},
    "substation": {30: "IS NAME LATI LONG"},
    "node": {30: "NI NAME I STATUS"},
    "substation switch": {30: "NI NJ CKT NAME - STATUS - X RATEA"},
    "terminal": {30: "I NI TYPE ID"},
    "terminal of two": {30: "I NI TYPE J ID"},
    "terminal of three": {30: "I NI TYPE J K ID"},
}


def sections_of(version: int) -> list[str]:
    """In order. Those at the end that a version lacks do no harm."""
    names = list(_SINCE_34)
    if version < 34:
        names.remove("switching device")
    if version < 31:
        names.remove("fixed shunt")
        names.remove("switched shunt")
        names.insert(names.index("impedance correction"), "switched shunt")
    return names


def section_named(comment: str, verb: str) -> str | None:
    """The section that a comment such as "END OF BUS DATA, BEGIN LOAD DATA" says to end, or to begin."""
    found = re.search(rf"\b{verb}\w* +(?:OF +)?(.*?)(,|\bDATA|\bBEGIN|$)", comment.upper())
    return next((name for name, words in _WORDS.items() if found and re.search(words, found[1])), None)


@cache
def columns_of(kind: str, version: int) -> Mapping[str, int]:
    layouts = _FIELDS.get(kind, {30: ""})
    names = layouts[max(since for since in layouts if since <= version)].split()
    return {name: column for column, name in enumerate(names) if name != "-"}
