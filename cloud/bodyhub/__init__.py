"""Activity profiles from accelerometer recordings, with no server.

    profile = bodyhub.classify({"hip": "week.gt3x"}, tz="Europe/Lisbon", weight_kg=118)
    profile.days["steps"]

See docs/researchers/python.md. The names are loaded on first use, so that importing this costs
nothing, and an install without the extra `cloud` can say what it lacks.
"""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING

from bodyhub_shared.errors import BodyhubError

__all__ = ["BodyhubError", "Profile", "Recording", "Records", "classify", "read"]
__version__ = _version("bodyhub")

if TYPE_CHECKING:
    from bodyhub_cloud.offline.api import classify, read
    from bodyhub_cloud.offline.records import Recording, Records
    from bodyhub_cloud.offline.results import Profile
else:

    def __getattr__(name: str) -> object:
        from bodyhub_cloud.core.extras import require_extra

        if name not in __all__:
            raise AttributeError(f"module 'bodyhub' has no attribute {name!r}")
        require_extra("cloud", f"bodyhub.{name}")
        from bodyhub_cloud.offline import api, records

        return getattr(api if hasattr(api, name) else records, name)

    def __dir__() -> list[str]:
        from bodyhub_cloud.core.extras import has_extra

        return [*(__all__ if has_extra("cloud") else ["BodyhubError"]), "__version__"]
