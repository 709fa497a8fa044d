from benchmarks import reading
from bodyhub_cloud.recordings import ReadOptions, open_recording, parse_time_zone
from bodyhub_shared.runs import join_runs
from tests.support.recording_files import START, assert_same


def test_every_format_of_the_benchmark_holds_the_same_samples(tmp_path):
    for name, (write, _) in reading.FORMATS.items():
        with (tmp_path / name).open("wb") as file:
            write(file, [START])
        recording = open_recording(tmp_path / name, ReadOptions(time_zone=parse_time_zone("UTC")))
        assert_same(join_runs(recording.runs()), reading.MINUTE, within_us=100, within_mg=1)


def test_the_benchmark_runs(capsys):
    reading.main(["--hours", "0.1", "--formats", "cwa"])
    assert capsys.readouterr().out.count("MiB") == 4
