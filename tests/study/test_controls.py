"""A study of a grid with a tap changer."""

from tests.support.studies import RISKY, read_csv, study, verdicts, write_config, write_forecast

CONTROLS = """
[[grid.source]]
vm_error_pu = 0.02
[[grid.tap_changer]]
branches = [1]
bus = 2
vm_pu = [1.005, 1.025]
step_percent = 1.0
positions = [-2, 9]
"""


def test_the_band_the_witness_and_the_end_position_reach_every_output(tmp_path, capsys):
    write_config(tmp_path, extra=CONTROLS)
    write_forecast(tmp_path, {12: RISKY})
    _, result = study(tmp_path, capsys, "--out", tmp_path)
    assert verdicts(result) == {12: "at_risk"}
    assert (result["curtailment_mwh"], result["steps_without_remedy"]) == (0, 0)
    noon, witness = result["steps"][12], result["risks"][0]["witness"]
    assert "can reach its end position -2" in noon["warnings"][0]
    assert set(witness["tap_positions"]) == set(witness["source_vm_pu"]) == {"1"}
    (row,) = read_csv(tmp_path / "remedies.csv")
    assert [float(row["band_low_pu"]), float(row["band_high_pu"])] == list(noon["remedy"]["bands_pu"]["1"])
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("safe with a new band for the taps.", "the tap of 1 at position", "can reach its end"):
        assert words in page


def test_fixed_controls_let_the_source_come_through(tmp_path, capsys):
    write_config(tmp_path, extra=CONTROLS)
    file = tmp_path / "gridwatch.toml"
    file.write_text(file.read_text().replace("[[grid.asset]]", "fixed_controls = true\n[[grid.asset]]"))
    write_forecast(tmp_path, {12: RISKY})
    noon = study(tmp_path, capsys)[1]["steps"][12]
    assert (noon["warnings"], noon["remedy"]["bands_pu"], list(noon["remedy"]["caps_mw"])) == ([], {}, ["pv"])
