import re

from benchmarks import recognition_accuracy, recognition_speed
from tests.support.public_sets import copy_part


def test_the_speed_benchmark_runs(public_data, tmp_path, capsys):
    copy_part(public_data, "harth", "S023", tmp_path)
    recognition_speed.main([f"--data={tmp_path}", "--hours=0.2", "--runs=1", "--no-baseline"])
    assert re.search(r"\d CPU s a sensor-day\n.* CPU ms a job", capsys.readouterr().out)


def test_the_accuracy_benchmark_fills_its_tables(public_data, tmp_path, capsys):
    copy_part(public_data, "har70plus", "505|502", tmp_path)
    copy_part(public_data, "dsads", "a(01|02|09|14)/p[12]/s0", tmp_path)
    sets = ["--sets", "har70plus", "dsads", "--sensors", "thigh"]
    recognition_accuracy.main([f"--data={tmp_path}", *sets, "--folds=1", "--effort=0.03"])
    rows = re.findall(r"^\| thigh .*", capsys.readouterr().out, re.MULTILINE)
    assert len(rows) == 5  # conditions, the paper, gym, and two laboratories
    assert re.match(r"\| thigh +(\| \d+\.\d / \d+\.\d +){3}\|$", rows[0])
