from benchmarks import pages


def test_the_benchmark_runs_every_page_on_the_real_servers(tmp_path, postgres_url, influx_url):
    results = pages.run(tmp_path, postgres_url, influx_url, 1, day_count=2, requests=1)
    assert {"List, any page", "Year view"} < results.keys()
    assert all(0 < median <= most for median, _, most in results.values())
