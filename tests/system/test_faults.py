"""The short fault campaign. See docs/evidence/faults.md; benchmarks/faults.py runs it long."""

import random

from bodyhub_cloud.ops.supervisor import PIPELINE
from tests.support.campaign.faults import FAULTS, FORGOTTEN
from tests.support.campaign.rounds import Campaign, Round
from tests.support.campaign.scene import open_scene, recording
from tests.support.campaign.verdict import assert_the_doomed_keep_failing, judge

ROUNDS = (
    Round(("garbage", "oversized", "flood", "black hole"), 0),
    Round(("full disk", "kill gateway"), 0, gap_s=2.5),
    # The broker and ingest stay up, and must confirm nothing that the database has not stored.
    Round(("kill worker's child", "kill redis", "kill influxdb", "kill postgres"), 2),
    Round(("kill worker", "kill ingest", "kill broker", "kill dispatcher"), 0),
)


def test_nothing_is_lost_repeated_or_held_up_whatever_fails(tmp_path, public_data):
    assert {name for round_ in ROUNDS for name in round_.faults} == FAULTS.keys() - {FORGOTTEN}
    recordings = [recording(public_data, number, minutes=20) for number in range(2)]
    with open_scene(tmp_path, recordings, speed=10, services=PIPELINE, task_lease_s=6) as scene:
        scene.run_undisturbed()
        scene.start_streaming()
        campaign = Campaign(scene, random.Random(1))
        campaign.catch_up(scene.homes)
        for round_ in ROUNDS:
            campaign.play(round_)
        assert judge(scene) == 4 * 20 * 60 * 50
        assert_the_doomed_keep_failing(scene)
