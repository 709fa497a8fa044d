"""Real PostgreSQL and InfluxDB servers, and fresh stores on them."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.ports import free_port
from tests.support.servers import Process, program, wait_until


@contextmanager
def postgres(*options):
    """A running server, whose `url` names its superuser. PostgreSQL refuses to run as root."""
    folder = Path(tempfile.mkdtemp(prefix="bodyhub-postgres-"))
    owner = {"cwd": folder}
    if os.geteuid() == 0:
        owner |= {"user": "postgres", "group": "postgres", "extra_groups": []}
        shutil.chown(folder, "postgres", "postgres")
    port, data = free_port(), folder / "data"
    initdb = [program("initdb"), "-D", data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "-N"]
    command = [program("postgres"), "-D", data, "-h", "127.0.0.1", "-p", port, "-k", folder]
    for option in options:
        command += ["-c", option]
    try:
        subprocess.run(initdb, check=True, capture_output=True, **owner)
        with Process(command, folder / "log", stop_signal=signal.SIGINT, **owner) as server:
            server.url = f"postgresql://postgres@127.0.0.1:{port}"
            server.data = data
            wait_until(lambda: server.check() and _accepts(server.url), "PostgreSQL")
            yield server
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _accepts(url):
    try:
        psycopg.connect(url).close()
    except psycopg.OperationalError:
        return False
    return True


def influxdb(folder, http_options=""):
    port, folder = free_port(), Path(folder)
    config = folder / "influxdb.conf"
    config.write_text(
        f"""
        reporting-enabled = false
        reporting-disabled = true
        bind-address = "127.0.0.1:{free_port()}"
        [meta]
        dir = "{folder}/influx/meta"
        [data]
        dir = "{folder}/influx/data"
        wal-dir = "{folder}/influx/wal"
        query-log-enabled = false
        [monitor]
        store-enabled = false
        [http]
        bind-address = "127.0.0.1:{port}"
        log-enabled = false
        pprof-enabled = false
        {http_options}
        """
    )
    command = [program("influxd"), "run", "-config", config]
    server = Process(command, config.with_suffix(".log"), port=port)
    server.url = f"http://127.0.0.1:{port}"
    return server


def server_settings(folder, postgres_url, influx_url, **settings):
    """Settings that name a new, empty database on each of the servers that is given."""
    name = f"test_{secrets.token_hex(4)}"
    if postgres_url:
        with psycopg.connect(postgres_url, autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        settings["database_url"] = f"{postgres_url}/{name}"
    return Settings(data_dir=folder, influx_url=influx_url, influx_database=name, **settings)
