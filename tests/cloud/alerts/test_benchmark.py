from benchmarks import alerts


def test_the_benchmark_runs_and_opens_the_alerts_that_it_plants(settings):
    assert alerts.run(settings, 3) >= {"gateway_silent", "battery_low", "low_activity"}
