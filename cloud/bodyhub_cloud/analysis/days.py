"""Released names, where the release had them. Code in this project imports their homes."""

from bodyhub_cloud.analysis.profile.days import DAY_CONTEXT_US, dates_with_data, profile_day
from bodyhub_cloud.core.local_days import day_bounds_us

__all__ = ["DAY_CONTEXT_US", "dates_with_data", "day_bounds_us", "profile_day"]
