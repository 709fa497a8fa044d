"""Backups: a folder of Parquet files that is the same whichever stores it was taken from.

The SQL database is read first, in one snapshot, and the activity log after it. So whatever the
snapshot counts as done is in the log, and the rest is pending and is worked out after a restore.
"""

import shutil
from collections.abc import Callable
from pathlib import Path

from bodyhub_cloud.clinic import confirmation
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import BrokerSettings, lan_folder
from bodyhub_cloud.fleet.broker.identities import public_address
from bodyhub_cloud.ops.backup import log_files, manifest, sql_files
from bodyhub_cloud.ops.backup.manifest import Manifest
from bodyhub_cloud.ops.deployment.private_files import private_folder, write_whole
from bodyhub_cloud.ops.deployment.provisioning import prepare_log
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pauses
from bodyhub_shared.errors import BodyhubError

Progress = Callable[[str], None]


def back_up(settings: Settings, folder: Path, progress: Progress = lambda _: None) -> Manifest:
    """Copy the stores to a new folder, while the services run."""
    if not (settings.database_url or (settings.data_dir / "bodyhub.sqlite3").exists()):
        raise BodyhubError(f"{settings.data_dir} holds no stores", "Set BODYHUB_DATA_DIR.")
    if folder.exists():
        raise BodyhubError(f"{folder} exists", "Name a new folder; a backup replaces nothing.")
    created_us = now_us()
    with Stores.open(settings) as stores:
        stores.database.check_schema()
        stores.log.check()
        folder.mkdir(mode=0o700, parents=True)
        try:
            with pauses.clearing_paused(stores.database, settings.task_lease_s):
                revision, rows = sql_files.dump(stores.database, folder, progress)
                rows |= log_files.dump(stores.log, sql_files.patient_ids(folder), folder, progress)
            if lan_folder(settings).exists():
                shutil.copytree(lan_folder(settings), folder / "lan")
            return manifest.seal(folder, created_us, revision, rows, authority(settings))
        except BaseException:
            shutil.rmtree(folder)
            raise


def restore(settings: Settings, folder: Path, progress: Progress = lambda _: None) -> Manifest:
    """Fill empty stores. Nothing is written until the whole backup has been verified.

    Kits may have changed hands since, so the assignments that were open await confirmation.
    """
    found = manifest.verify(folder)
    with Stores.open(settings) as stores:
        stores.log.require_supported()
        sql_files.prepare(stores.database, found.revision)
        prepare_log(settings)
        log_files.require_empty(stores.log, sql_files.patient_ids(folder))
        log_files.load(stores.log, folder, progress)
        if not settings.database_url:
            _restore_lan(settings, folder, found)
        sql_files.load(stores.database, folder, progress)
        stores.database.migrate()
        with stores.database.write() as db:
            pauses.end_all(db)
            confirmation.doubt(db, found.created_us)
    return found


def authority(settings: Settings) -> str | None:
    """The certificate that this deployment's gateways trust."""
    return public_address(settings, BrokerSettings.load())[2]


def _restore_lan(settings: Settings, folder: Path, found: Manifest) -> None:
    for path in (folder / name for name in found.files):
        if path.parent == folder / "lan":
            write_whole(private_folder(lan_folder(settings)) / path.name, path.read_bytes())
