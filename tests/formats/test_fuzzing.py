import pytest

from tests.support.fuzzing import is_read, samples_of


@pytest.mark.parametrize("suffix", ["raw", "m"])
def test_a_damaged_file_is_read_or_refused(suffix, tmp_path):
    samples = samples_of(suffix)
    read = sum(is_read(samples, seed, tmp_path / f"damaged.{suffix}") for seed in range(300))
    assert 30 < read < 270
