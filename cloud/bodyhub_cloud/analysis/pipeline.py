"""Released names, where the release had them. Code in this project imports their homes."""

from bodyhub_cloud.analysis.epochs import Job, analyse
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.wear.periods import MARGIN_US

__all__ = ["MARGIN_US", "Job", "SensorData", "analyse"]
