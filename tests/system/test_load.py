from benchmarks.load.__main__ import main


def test_two_ingests_and_two_workers_share_a_small_load_and_give_the_same_log(capsys):
    """The benchmark itself asserts that each batch is stored once, and checks the logs."""
    shares = main(
        [
            *("--patients", "30", "--seconds", "10", "--offline-hours", "2"),
            *("--ingests", "2", "--workers", "2", "--worker-processes", "1"),
            *("--review-delay-s", "1"),
        ]
    )
    assert {name for name, done in shares.items() if done} == {
        "ingest",
        "ingest-2",
        "worker",
        "worker-2",
    }
    report = capsys.readouterr().out
    assert "11 logs that were checked equal those of classify" in report
