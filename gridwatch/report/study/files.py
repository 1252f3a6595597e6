"""The files of a study: one page for a planner, and CSV and JSON beside it."""

import json

from gridwatch.encoding import Json
from gridwatch.report.study.page import page
from gridwatch.report.study.tables import csv_files
from gridwatch.study.result import Study

REPORT = "report.html"
RESULT = "study.json"


def study_files(study: Study, result: Json) -> dict[str, bytes]:
    """`result` is the study's JSON, with its changes."""
    return {
        REPORT: page(study, result).encode(),
        **csv_files(study, result),
        RESULT: json.dumps(result, allow_nan=False).encode() + b"\n",
    }
