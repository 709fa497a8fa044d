"""The package as users get it: built, and installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.recordings import write_plain
from tests.support.pipeline import simulated_runs
from tests.support.servers import Process, wait_until

ROOT = Path(__file__).parents[2]
UV = [sys.executable, "-m", "uv", "--quiet"]


def run(*command, status=0, **options):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=environment, **options
    )
    assert result.returncode == status, result.stderr
    return result


def install(folder, requirement):
    python = folder / "venv/bin/python"
    run(*UV, "venv", "--python", sys.executable, folder / "venv")
    options = ("--python", python, "-c", ROOT / "requirements.txt", "--reinstall-package=bodyhub")
    run(*UV, "pip", "install", *options, requirement)
    return python.parent


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the working tree as it is now, without what git ignores."""
    copy = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in filter(None, listed.stdout.split("\0")):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Copy"]):
        run("git", *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(*UV, "build", "--out-dir", folder, repository)  # by way of the source distribution
    return next(folder.glob("*.whl"))


@pytest.fixture
def walk(tmp_path):
    write_plain(
        simulated_runs(1_767_268_800_000_000, [(Activity.WALKING, 2)]), tmp_path / "walk.csv"
    )
    return "hip=walk.csv"


def test_an_install_from_the_repository_has_the_files_of_the_wheel(repository, wheel, tmp_path):
    run(
        *UV,
        "pip",
        "install",
        "--python",
        sys.executable,
        "--no-deps",
        "--target",
        tmp_path,
        f"git+{repository.as_uri()}",
    )
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if ".dist-info/" not in name]
        assert [
            name for name in names if (tmp_path / name).read_bytes() != archive.read(name)
        ] == []


def test_classify_and_demo_run_with_the_cloud_extra_alone(wheel, tmp_path, walk):
    bodyhub = install(tmp_path, f"bodyhub[cloud] @ {wheel.as_uri()}") / "bodyhub"

    result = run(bodyhub, "classify", "--sensor", walk, "--json", "--epochs", "a.csv", cwd=tmp_path)
    assert json.loads(result.stdout)["days"][0]["no_data_minutes"] == 1438
    port = free_port()
    command = [bodyhub, "demo", "--sensor", walk, "--epochs", "b.csv", "--port", port]
    with Process(command, tmp_path / "log", cwd=tmp_path) as demo:
        wait_until(lambda: demo.check() and "Ctrl-C" in demo.log.read_text(), "the demo", 240)
        for page in ("/healthz", "/openapi.json", "/login", "/static/base.css"):
            assert httpx.get(f"http://127.0.0.1:{port}{page}", timeout=60).status_code == 200
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    assert "120 epochs came through" in run(bodyhub, "demo", "--until-done", cwd=tmp_path).stdout
    steps = "import bodyhub; print(bodyhub.classify({'hip': 'walk.csv'}).days['steps'][0])"
    printed = run(bodyhub.with_name("python"), "-c", steps, cwd=tmp_path).stdout
    assert float(printed) == json.loads(result.stdout)["days"][0]["steps"] > 0
    assert "bodyhub[train]" in run(bodyhub, "train", status=2).stderr


def test_every_package_of_the_wheel_says_that_it_is_typed(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    packages = {name.split("/")[0] for name in names if name.endswith(".py")}
    assert "bodyhub" in packages
    assert {f"{package}/py.typed" for package in packages} <= set(names)


def test_the_base_install_is_only_the_gateway(wheel, tmp_path):
    scripts = install(tmp_path, str(wheel))
    heavy = "[name for name in ('scipy', 'sklearn', 'pandas') if importlib.util.find_spec(name)]"
    assert run(scripts / "python", "-c", f"import importlib.util; print({heavy})").stdout == "[]\n"
    assert "scan" in run(scripts / "bodyhub-gateway", "--help").stdout
    refusal = run(
        scripts / "bodyhub-gateway", "run", "--config", tmp_path / "absent.toml", status=2
    )
    assert "absent.toml" in refusal.stderr
    run(scripts / "python", "-c", "import bodyhub; help(bodyhub); bodyhub.__version__")
    for use in ("import bodyhub; bodyhub.read('x.csv')", "from bodyhub import classify"):
        assert "bodyhub[cloud]" in run(scripts / "python", "-c", use, status=1).stderr
    for arguments in (["classify", "--sensor", "hip=x.csv"], ["demo"], []):
        said = run(scripts / "bodyhub", *arguments, status=2).stderr
        assert "bodyhub[cloud]" in said
        assert "Traceback" not in said
