"""Makes the README's two pictures from the demo's simulated clinic.

    python -m docs.images.screenshots

They look best with the Inter typeface installed (Debian's fonts-inter).
"""

import io
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from PIL import Image

from bodyhub_cloud.alerts.engine import PatientRound, check_fleet
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import sessions, teams, users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.demo import clinic
from bodyhub_cloud.storage.stores import Stores
from tests.support.browser import chromium, new_page
from tests.support.pipeline import settle
from tests.support.web import running

LOCAL_HOUR = 20  # so that today's timeline is nearly full


def main():
    offset_h = (LOCAL_HOUR - datetime.now(UTC).hour + 12) % 24 - 12
    with tempfile.TemporaryDirectory() as folder:
        settings = Settings(data_dir=Path(folder))
        with Stores.for_command(settings) as stores:
            clinic.populate(stores, settings, f"Etc/GMT{-offset_h:+d}")
            settle(stores)  # until the workers have been, every gap is awaited
            at_once = AlertSettings(alert_open_after_s=0)
            PatientRound(stores, at_once, Recogniser.load()).check(now_us())
            check_fleet(stores.database, at_once, [], now_us())
            with stores.database.write() as db:
                users.create(db, "clinician", Role.CLINICIAN, None, "Demo clinician")
                teams.set_memberships(db, "clinician", [team.id for team in teams.find(db)])
                session, first = sessions.start(db, "clinician"), patients.find(db)[0]
        with running(settings) as address, chromium() as browser:
            page = new_page(browser, address, session, device_scale_factor=1.25)
            save(page, "/patients", ".legend", "patients.png")
            save(page, f"/patients/{first.id}", "#overview > .legend", "patient.png")


def save(page, path, last_part, name):
    page.goto(path)
    box = page.locator(last_part).last.bounding_box()
    clip = {"x": 0, "y": 0, "width": 1280, "height": box["y"] + box["height"] + 14}
    picture = Image.open(io.BytesIO(page.screenshot(clip=clip, full_page=True))).convert("RGB")
    few_colours = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
    few_colours.save(Path(__file__).with_name(name), optimize=True)


if __name__ == "__main__":
    main()
