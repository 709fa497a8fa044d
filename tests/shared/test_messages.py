import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_shared.enrolment import Enrolment, decode_enrolment, encode_enrolment
from bodyhub_shared.errors import BodyhubError, WireError
from bodyhub_shared.messages import Health, Receipt, decode_message, encode_message, to_ranges
from bodyhub_shared.placements import Placement, parse_placement
from bodyhub_shared.topics import Channel, parse_topic, topic


@given(st.sets(st.integers(0, 200)))
def test_a_receipt_names_exactly_its_batches(sequences):
    sent = Receipt(spool="00" * 8, stored=to_ranges(sequences))
    ranges = decode_message(encode_message(sent), Receipt).stored
    assert {n for first, last in ranges for n in range(first, last + 1)} == sequences
    assert len(ranges) == sum(n - 1 not in sequences for n in sequences)


def test_a_minimal_report_with_a_later_key_reads_with_its_unknowns_unknown():
    text = b'{"version":1,"online":true,"software":"1","uptime_s":3,"clock":"unknown","new":[1]}'
    health = decode_message(text, Health)
    assert (health.online, health.cpu_temperature_c, health.disk_free_bytes) == (True, None, None)


@pytest.mark.parametrize(
    "text",
    [b"", b"\xff", b"[" * 9000, b'{"x":' + b"[" * 9000, b" " * 20_000, b'{"version":2}'],
    ids=range(6),
)
def test_a_bad_report_is_refused(text):
    with pytest.raises(WireError, match="health message"):
        decode_message(text, Health)


def test_topics():
    assert parse_topic(topic("kit-7", Channel.BATCH)) == ("kit-7", Channel.BATCH)
    for name in (
        "bodyhub/_import/batch",
        "bodyhub/kit/batch/x",
        "other/kit/batch",
        "bodyhub//batch",
    ):
        with pytest.raises(WireError):
            parse_topic(name)


def test_an_enrolment_round_trips_and_hides_its_password():
    enrolment = Enrolment(gateway_id="kit", host="localhost", port=8883, password="hunter2")
    assert decode_enrolment(encode_enrolment(enrolment).decode()) == enrolment
    assert "hunter2" not in repr(enrolment)


def test_placements_as_people_type_them():
    assert [parse_placement(text) for text in ("Waist", " lower-back", "SHIN")] == [
        Placement.HIP,
        Placement.LOWER_BACK,
        Placement.ANKLE,
    ]
    with pytest.raises(BodyhubError, match="hip, lower_back"):
        parse_placement("wrist")
