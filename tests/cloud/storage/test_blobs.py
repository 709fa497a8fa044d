import io
import zlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays as any_array

from bodyhub_cloud.analysis.log_rows import DAY, MINUTE
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.storage.sql import blobs


@given(st.sampled_from([DAY, MINUTE, SENSOR_MINUTE]), st.integers(0, 5), st.data())
def test_a_blob_is_plain_npy_and_comes_back_whole(dtype, count, data):
    rows = data.draw(any_array(np.uint8, count * dtype.itemsize)).view(dtype)
    blob = blobs.pack(rows)
    assert np.load(io.BytesIO(zlib.decompress(blob))).tobytes() == rows.tobytes()
    found = blobs.unpack(blob, dtype)
    assert (found.dtype, found.tobytes()) == (dtype, rows.tobytes())


def test_a_blob_from_before_a_column_was_added_opens_with_it_unknown():
    old = np.array([(5, 7.0)], [("time_us", "i8"), ("steps", "f8")])
    (row,) = blobs.unpack(blobs.pack(old), MINUTE)
    assert (row["time_us"], row["steps"]) == (5, 7)
    assert np.isnan(row["kcal"])
