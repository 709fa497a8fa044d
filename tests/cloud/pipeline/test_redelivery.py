from datetime import date

from sqlalchemy import func, select

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql.tables import raw_batches
from tests.support.pipeline import assert_same_rows, enrol, ingest, messages, settle, simulated_runs

START_US = 1_767_225_600_000_000


def test_5000_batches_delivered_twice_change_no_minute_and_no_calorie(stores):
    hour = [(Activity.WALKING, 10), (Activity.SITTING, 50)]
    batches = messages(simulated_runs(START_US, hour * 14, rate_hz=12.5))[:5000]
    patient_id = enrol(stores, height_cm=171, weight=Weight(date(2025, 1, 1), 118))
    logs = []
    for _ in range(2):
        assert len(ingest(stores, batches).stored) == 5000  # each is confirmed both times
        settle(stores)
        logs.append(
            [stores.log.read(series, patient_id) for series in (Series.MINUTES, Series.DAYS)]
        )
    for first, second in zip(*logs, strict=True):
        assert_same_rows(second, first)
    assert logs[1][1]["kcal"].sum() > 0
    with stores.database.read() as db:
        assert db.scalar(select(func.count()).select_from(raw_batches)) == 5000
