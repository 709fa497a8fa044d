import re

import pytest

from bodyhub_gateway.config import load_config
from bodyhub_gateway.errors import ConfigError

CLEAN = """\
# Küche, 2. Stock
version = 1
data_dir = "data"

[broker]
gateway_id = "home"
host = "127.0.0.1"
port = 1883
password = " Secret "

[[sensors]]
id = "hip"
make = "polar"
placement = "lower_back"
address = "A0:9E:1A:00:00:01"
rate_hz = 50

[[sensors]]
id = "demo"
make = "replay"
file = "walk.csv"
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "gateway.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "gateway.toml")

    return load


def test_values_defaults_and_relative_paths(load, tmp_path):
    config = load(CLEAN)
    wearable, replay = config.sensors
    assert (config.data_dir, replay.file) == (f"{tmp_path}/data", f"{tmp_path}/walk.csv")
    assert (config.spool_limit_mb, config.clock, config.broker.password) == (
        4000,
        "ntp",
        " Secret ",
    )
    assert (wearable.placement, wearable.gyroscope, replay.speed) == ("lower_back", False, 1)
    assert "Secret" not in repr(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_other_encodings_and_line_ends_read_the_same(load, encoding, line_end):
    assert load(CLEAN.replace("\n", line_end), encoding) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[broker]", "[Broker]"),
        ("gateway_id", "Gateway-ID"),
        ('"polar"', '" Polar "'),
        ('"lower_back"', '"Lower back"'),
        ("A0:9E:1A:00:00:01", "a0-9e-1a-00-00-01"),
        ("1883", '"1883"'),
        ('= "home"', "=\u00a0\u201chome\u201d"),
        ("version = 1\n", "```toml\n"),
        ("version = 1\n", ""),
    ],
)
def test_other_spellings_read_the_same(load, old, new):
    assert load(CLEAN.replace(old, new)) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate_hz", "rate", "unknown key `rate`. Did you mean `rate_hz`?"),
        ("[broker]", "[brokr]", "Did you mean `broker`?"),
        ('"data"', '""', "at `data_dir`"),
        ("port =", "prot =", "[broker] has the unknown key `prot`"),
        ("port = 1883\n", "", "missing required field `port`"),
        ("port = 1883\n", "port = 1883\nPort = 1\n", "`port` twice"),
        ("rate_hz = 50", "rate_hz = 5", "in sensor 'hip': Expected `float` >= 12.5 - at `rate_hz`"),
        ("rate_hz = 50", "rate_hz = nan", "at `rate_hz`"),
        ("rate_hz = 50", "speed = 2", "sensor 'hip' has the unknown key `speed`"),
        ("rate_hz = 50", 'axes = "x,x,z"', "point up, right and forward"),
        ('"polar"', '"fitbit"', "unknown make 'fitbit'. Use one of: polar,"),
        ('"polar"', '"axivity"', "sensor 'hip' has the unknown key `address`"),
        ('"replay"\nfile = "walk.csv"', '"axivity"', "missing required field `serial`"),
        ('"replay"\nfile = "walk.csv"', '"axivity"\nserial = -1', "not an Axivity's serial"),
        ('"lower_back"', '"wrist"', "'wrist' is not a placement"),
        ('id = "demo"', 'id = "hip"', "two sensors have the id 'hip'"),
        ('id = "demo"', 'id = "a/b"', "sensor 2 has no valid `id`"),
        (":00:01", "", "not a Bluetooth address"),
        ("version = 1", "version = 2\nnew_key = 1", "version 2, and this release reads 1"),
        ("127.0.0.1", "cloud.example", "no `ca_pem` for TLS"),
        ("127.0.0.1", "mqtt://127.0.0.1:1883", "is not a host name"),
        ("port =", 'ca_pem = "ca.pem"\nport =', "`ca_pem` is not a certificate"),
        ('"home"', "home", "not valid TOML: Invalid value (at line 6"),
        ("version = 1", "a = " + "[" * 9999, "not valid TOML"),
        ("version = 1", "#" * 300_000, "over the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_named_with_its_file(load, old, new, message):
    with pytest.raises(ConfigError, match=re.escape(message)) as caught:
        load(CLEAN.replace(old, new))
    assert "gateway.toml" in str(caught.value)
    assert "Secret" not in str(caught.value)


def test_a_value_in_an_unknown_code_page_is_refused_rather_than_guessed(load):
    with pytest.raises(ConfigError, match=r"`file` .* unreadable character\. Save as UTF-8"):
        load(CLEAN.replace("walk", "Müller"), "cp1252")
