"""The simulated clinic that a release is made to store. Nothing in it is a real person's."""

import json
import shutil

from tests.upgrade import signals, surface, traffic
from tests.upgrade.answers import addresses, ask
from tests.upgrade.deployment import PIPELINE, call
from tests.upgrade.work import publish

EAGER_ALERTS = {"alert_interval_s": 0.5, "alert_open_after_s": 0, "alert_setup_s": 0}
_ROLES = {"admin": "administrator", "clinician": "clinician", "operator": "operator"}
_ISSUED = "2025-03-01T08:00:00+01:00"


def make_analysis_files(cloud, release):
    (folder := release.folder / "analysis").mkdir()
    people = signals.write_labelled_people(cloud.folder / "simulated")
    cloud.run("train", "--recordings", people, "--out", "models", "--folds", 0, "--effort", 0.1)
    table = signals.write_calorimetry(cloud.folder / "calorimetry.csv")
    cloud.run("calibrate", table, "--name", "simulated", "--out", "calibration")
    for made in ("models/hip.model", "calibration/calibration.json"):
        shutil.copy(cloud.folder / made, folder)
    signals.write_recording(folder / "simulated.csv", "2025-03-10T09:00Z", 20, seed=5)


def fill(cloud, release):
    """Writes all that the release stores, and its answers about it."""
    secrets = _accounts(cloud) | {"gateways": _gateways(cloud, release)}
    cloud.run("patient", "calibration", release.folder / "analysis/calibration.json")
    cloud.serve("web", *PIPELINE)
    api = cloud.client(secrets["tokens"]["admin"])
    patients = _patients(api)
    _care(cloud.client(secrets["tokens"]["clinician"]), patients[0])
    _measurements(cloud, api, release, secrets["gateways"]["kit-1"], patients[0])
    _alerts(cloud, api, patients[0])
    cloud.stop(*PIPELINE)
    _backlog(cloud, release)
    release.write("clinic", {"patients": patients, "test_only": secrets})
    browser = cloud.log_in("admin", secrets["passwords"]["admin"])
    release.write("answers", {address: ask(browser, address) for address in addresses(patients)})
    cloud.stop()
    cloud.run("backup", release.folder / "backup")
    shutil.copytree(cloud.folder / "data", release.folder / "data")


def _accounts(cloud):
    passwords = {name: f"test-only password {n}" for n, name in enumerate([*_ROLES, "former"])}
    tokens = {}
    for name, password in passwords.items():
        role = _ROLES.get(name, "clinician")
        details = ("--role", role, "--name", f"Simulated {name}", "--password-stdin")
        team = ("--team", "Surgery") * (role == "clinician")
        cloud.run("user", "add", name, *details, *team, stdin=password)
        scopes = ("--scope", "fleet:read") * (name == "operator")
        tokens[name] = cloud.run("user", "token", name, "--days", 0, *scopes)
    cloud.run("user", "disable", "former")
    return {"passwords": passwords, "tokens": tokens}


def _gateways(cloud, release):
    passwords = {}
    for kit in ("kit-1", "kit-2", "revoked"):
        cloud.run("gateway", "enrol", kit, "--label", f"Simulated {kit}", "--out", f"{kit}.json")
        passwords[kit] = json.loads((cloud.folder / f"{kit}.json").read_text())["password"]
    cloud.run("gateway", "revoke", "revoked")
    (folder := release.folder / "gateway").mkdir()
    shutil.copy(cloud.folder / "kit-2.json", folder / "enrolment.json")
    set_up_gateway(cloud, folder / "enrolment.json", folder / "gateway.toml")
    return passwords


def set_up_gateway(cloud, enrolment, config):
    sensors = ("hip=02:00:00:00:00:01,movesense", "thigh=02:00:00:00:00:02,metamotion")
    flags = [part for sensor in sensors for part in ("--sensor", sensor)]
    cloud.run("setup", enrolment, "--config", config, *flags, module="bodyhub_gateway")


def _patients(api):
    (team,) = call(api, "GET", "/teams")["items"]
    common = {"simulated": True, "team_id": team["id"], "weighed_on": "2025-02-20"}
    first = {
        "name": "Simulated Zoë Ångström",
        "reference": "S-001",
        "time_zone": "Europe/Berlin",
        "height_cm": 166.5,
        "mass_kg": 118.4,
        "sex": "female",
        "birth_year": 1975,
        "surgery_date": "2025-02-24",
        "calibration": "simulated",
        "valid_day_wear_minutes": 2,
    }
    second = {"name": "Simulated 李", "time_zone": "America/Lima", "height_cm": 180, "mass_kg": 131}
    ids = [call(api, "POST", "/patients", common | one)["id"] for one in (first, second)]
    for kit, patient in zip(("kit-1", "kit-2"), ids, strict=True):
        sensors = [{"name": "hip", "placement": "hip"}]
        body = {"gateway_id": kit, "sensors": sensors, "start": _ISSUED}
        call(api, "POST", f"/patients/{patient}/kits", body)
    return ids


def _care(api, patient_id):
    patient = f"/patients/{patient_id}"
    call(api, "PUT", f"{patient}/weights/2025-03-04", {"mass_kg": 116.2})
    for goal in (
        {"kind": "daily_steps", "target": 3000, "start": "2025-02-24"},
        {"kind": "daily_steps", "target": 4500, "start": "2025-03-04"},
        {"kind": "active_minutes", "target": 150, "start": "2025-03-03"},
        {"kind": "sessions", "target": 3, "start": "2025-03-03"}
        | {"activity": "walking", "session_minutes": 20},
    ):
        call(api, "POST", f"{patient}/goals", goal)
    for text in ("Simulated note.", 'Two lines,\n"quoted" – and 🚶'):
        call(api, "POST", f"{patient}/notes", {"text": text})
    call(api, "PUT", f"{patient}/thresholds", {"low_activity_percent": 40, "not_worn_days": 3})


def _measurements(cloud, api, release, password, patient_id):
    """kit-1's cross the patient's midnight. kit-2's end where its backlog will begin."""
    sent = [("health", traffic.health())]
    sent += [("batch", one) for one in traffic.batches("2025-03-03T23:57+01:00", 60, seed=1)]
    damaged = b"\x01damaged!" + bytes(60)
    receipts = publish(cloud, password, surface.topics(), [*sent, ("batch", damaged)])
    sent += [("receipt", one) for one in receipts]
    release.write("messages", [traffic.kept(*one) for one in sent])

    earlier = signals.write_recording(cloud.folder / "earlier.csv", "2025-03-03T15:00Z", 20, seed=2)
    cloud.send(release.folder / "gateway/gateway.toml", [_replay(earlier)])

    logger = signals.write_recording(cloud.folder / "logger.csv", "2025-03-05T10:00Z", 20, seed=3)
    imports = f"/patients/{patient_id}/imports"
    upload = f"{imports}?placement=hip&file_name=logger.csv"
    call(api, "POST", upload, content=logger.read_bytes())
    cloud.wait(lambda: call(api, "GET", imports)["items"][0]["state"] == "done", "the import")
    cloud.settle(api)


def _alerts(cloud, api, patient_id):
    cloud.serve("alerts")
    for address in (f"/patients/{patient_id}/alerts", "/alerts"):
        found = cloud.wait(lambda address=address: call(api, "GET", address)["items"], "an alert")
        call(api, "POST", f"{address}/{found[0]['id']}/acknowledge")
    cloud.stop("alerts")


def _backlog(cloud, release):
    """The gateway records while its broker is down."""
    later = signals.write_recording(cloud.folder / "later.csv", "2025-03-03T15:02Z", 40, seed=4)
    folder = release.folder / "gateway"
    status = ("status", "--config", folder / "running.toml")
    with cloud.gateway(folder / "gateway.toml", [_replay(later)]):
        cloud.wait(
            lambda: "has played" in cloud.run(*status, module="bodyhub_gateway", expect=(0, 1)),
            "the backlog",
        )
    (folder / "running.toml").unlink()


def _replay(path):
    return {"id": "hip", "make": "replay", "placement": "hip", "file": str(path), "speed": 0}
