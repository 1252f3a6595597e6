from dataclasses import dataclass
from datetime import UTC, datetime

import pytest

from gridwatch.encoding import Codec


@dataclass
class Note:
    written_at: datetime
    text: str = ""


def test_a_renamed_field_keeps_its_key():
    codec, note = Codec(Note, "time text", time="written_at"), Note(datetime(2027, 6, 1, tzinfo=UTC), "x")
    assert codec.encode(note) == {"time": "2027-06-01T00:00:00+00:00", "text": "x"}
    assert codec.decode(codec.encode(note)) == note


def test_a_field_that_is_renamed_behind_its_codec_fails_at_once():
    with pytest.raises(TypeError, match="no field 'time'"):
        Codec(Note, "time text")
