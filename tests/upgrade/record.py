"""Records what a release offers and stores, by running its own code on simulated signals.

To add a release, run this in a clone once its commit exists, and commit the new folder:

    .venv/bin/python -m tests.upgrade.record COMMIT

The tests find every folder in `releases/`. Never edit one, or record it again, to make a test
pass: it stands for the data and the programs that the release's users have.

    surface/        flags, settings, schemas, topics, metrics and Python names
    data/, backup/  the embedded stores, and `bodyhub backup` of them
    answers.json    what the API said about them
    clinic.json     the patients' ids, and credentials that open nothing but these stores
    gateway/        an enrolment, the configuration made from it, and a spool with a backlog
    messages.json   MQTT payloads, and what they were read as
    analysis/       a model, a calibration, and a signal to try them on
    outcomes.json   what the release made of all these when it opened them again
"""

import argparse
import io
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pyarrow.parquet

from tests.upgrade import clinic, names, surface, work
from tests.upgrade.deployment import PIPELINE, Deployment
from tests.upgrade.releases import FOLDER, ROOT, Release, package_folders, project


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commit")
    parser.add_argument("--unpacked", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.unpacked:
        record(args.unpacked)
        return
    name = _git("rev-parse", "--short=7", f"{args.commit}^{{commit}}").decode().strip()
    if (FOLDER / name).exists():
        parser.error(f"{name} is recorded already")
    with tempfile.TemporaryDirectory(prefix="bodyhub-release-") as temporary:
        scratch = Path(temporary).resolve()
        with tarfile.open(fileobj=io.BytesIO(_git("archive", name))) as archive:
            archive.extractall(scratch / "source")
        paths = os.pathsep.join(str(one.parent) for one in package_folders(scratch / "source"))
        command = [sys.executable, "-m", "tests.upgrade.record", name, "--unpacked", scratch]
        subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"PYTHONPATH": paths})
        _refuse_traces(scratch / "release", scratch)
        shutil.copytree(scratch / "release", FOLDER / name, copy_function=shutil.copyfile)
    print(f"Recorded {FOLDER / name}.")


def record(scratch):
    """Runs with the release's packages first on the path, as does all that it starts."""
    source, release = scratch / "source", Release(scratch / "release")
    packages = [folder.name for folder in package_folders(source)]
    modules = surface.import_all(packages)
    assert all(Path(module.__file__).is_relative_to(source) for module in modules)
    release.write("surface/scripts", list(project(source)["project"]["scripts"]))
    release.write("surface/programs", surface.programs())
    release.write("surface/settings", surface.settings(modules))
    release.write("surface/defaults", surface.defaults(modules))
    release.write("surface/gateway_configuration", surface.gateway_configuration())
    release.write("surface/messages", surface.messages())
    release.write("surface/topics", surface.topics())
    release.write("surface/names", names.describe_all(names.exported(modules)))

    models = {"models_dir": release.folder / "analysis"}
    with _deployment(scratch / "first", **models, **clinic.EAGER_ALERTS) as cloud:
        _require_release(cloud, source, packages)
        clinic.make_analysis_files(cloud, release)
        clinic.fill(cloud, release)

    with _deployment(scratch / "again", **models) as cloud:
        release.copy("data", cloud.folder)
        cloud.serve("web", *PIPELINE, "alerts", "monitor")
        release.write("surface/openapi", cloud.client().get("/openapi.json").json())
        outcomes = {
            "carried_on": work.carry_on(cloud, release)[0],
            "classified": work.classify(cloud, release),
            "configuration": work.read_configuration(release.folder / "gateway/gateway.toml"),
        }
        release.write("outcomes", outcomes)
        release.write("surface/metrics", cloud.metrics())


def _deployment(folder, **settings):
    folder.mkdir()
    return Deployment(folder, **settings)


def _require_release(cloud, source, packages):
    for package in packages:
        command = [sys.executable, "-c", f"import {package}; print({package}.__file__)"]
        found = subprocess.check_output(command, env=cloud.environment, cwd=cloud.folder, text=True)
        assert Path(found.strip()).is_relative_to(source), f"the commands would run {found}"


def _refuse_traces(folder, scratch):
    """Fixtures are published, so they may not name the computer that made them."""
    traces = [str(scratch), str(ROOT), sys.prefix, f"{Path.home()}/"]
    if len(host := socket.gethostname()) > 5:  # a shorter one turns up by chance
        traces.append(host)
    for path in filter(Path.is_file, folder.rglob("*")):
        content = path.read_bytes()
        if path.suffix == ".parquet":
            content += repr(pyarrow.parquet.read_table(path).to_pylist()).encode()
        for trace in traces:
            assert trace.encode() not in content, f"{path} names {trace}"


def _git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


if __name__ == "__main__":
    main()
