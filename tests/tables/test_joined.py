import numpy as np
import pytest

from gridwatch.errors import InputError
from gridwatch.tables.joined import read_joined
from gridwatch.tables.options import TableOptions
from tests.support.tables import saved, unix

nan = np.nan
EARLY = "time,pv,pv_p10,pv_p90\n2027-01-20T00:00Z,1,0,2\n2027-01-20T01:00Z,2,1,3"
LATE = "time;pv [kW]\n2027-01-20T02:00+01:00;2000\n2027-01-20T03:00+01:00;3000"
WIND = "time,Park,Min,Max\n2027-01-20T00:00Z,7,6,8\n2027-01-20T00:30Z,8,7,9"


@pytest.fixture
def read(tmp_path):
    def read(contents, names, **options):
        paths = [saved(tmp_path, content, f"{n}.csv") for n, content in enumerate(contents)]
        return read_joined(paths, names, TableOptions(**options))

    return read


def test_files_may_divide_the_time_and_the_assets(read):
    series = read([LATE, WIND, EARLY], ["pv", "wind"], columns={"wind": "Park"})
    assert (series.start - unix("2027-01-20T00:00Z")).tolist() == [0, 1800, 3600, 7200]
    np.testing.assert_array_equal(series.p_mw, [[1, 7], [1, 8], [2, nan], [3, nan]])
    np.testing.assert_array_equal(series.p_max_mw[:, 1], [8, 9, nan, nan])
    np.testing.assert_array_equal(series.quantiles["pv"][0.9], [2, 2, 3, nan])


def test_files_that_overlap_must_agree(read):
    with pytest.raises(InputError, match=r"1\.csv: 2027-01-20T01:00.*2\.5 MW here, and 2 MW in .*0\.csv"):
        read([EARLY, LATE.replace("2000", "2500")], ["pv"])


def test_each_asset_is_in_some_file_and_each_file_has_some_asset(read):
    with pytest.raises(InputError, match="none has a series for 'wind'"):
        read([EARLY, LATE], ["pv", "wind"])
    with pytest.raises(InputError, match=r"1\.csv.*no series for 'pv'"):
        read([EARLY, WIND], ["pv"])
