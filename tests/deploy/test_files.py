"""The files of deploy/, before the tools and schemas of the programs that they are for."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from gridwatch.cli.main import main
from gridwatch.config.load import load_config
from gridwatch.service.shard import Shard
from tests.deploy.stack import DEPLOY, adapted
from tests.support.data import ROOT, program

SCRIPTS = sysconfig.get_path("scripts")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text("utf-8"))


def test_promtool_accepts_the_configuration_and_the_rules_pass_their_tests():
    run(program("promtool"), "check", "config", "--lint-fatal", DEPLOY / "prometheus/prometheus.yml")
    run(program("promtool"), "test", "rules", DEPLOY / "prometheus/rules.test.yml")
    rules = {rule["alert"] for group in read("prometheus/rules.yml")["groups"] for rule in group["rules"]}
    assert rules == set(re.findall(r"Gridwatch\w+", (DEPLOY / "prometheus/rules.test.yml").read_text()))


@pytest.mark.parametrize(
    ("labels", "receivers"),
    [
        ("alarm=bus-1-overvoltage severity=warning", "control-room"),
        ("alarm=bus-1-overvoltage severity=info", "nobody"),
        ("alertname=GridwatchDown severity=critical", "control-room,administrators"),
        ("alertname=GridwatchStoreFailing severity=warning", "administrators"),
        ("alertname=GridwatchHeartbeat severity=none", "heartbeat"),
    ],
)
def test_alertmanager_routes(labels, receivers):
    settings = f"--config.file={DEPLOY / 'alertmanager/alertmanager.yml'}"
    run(
        program("amtool"),
        "config",
        "routes",
        "test",
        settings,
        f"--verify.receivers={receivers}",
        *labels.split(),
    )


def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path):
    unit = tmp_path / "gridwatch.service"
    unit.write_text(adapted("systemd/gridwatch.service", {"/opt/gridwatch/bin": SCRIPTS}))
    # An unknown key is only a remark, and does not change the exit status.
    assert unit.name not in run(program("systemd-analyze"), "verify", unit)
    run(program("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit)


def test_the_compose_file_fits_its_schema_and_its_folders_exist():
    run(
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema=vendor.compose-spec",
        DEPLOY / "compose.yaml",
    )
    compose = read("compose.yaml")
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert source in compose["volumes"] or (source.startswith(".") and (DEPLOY / source).is_dir())
    (provider,) = read("grafana/provisioning/dashboards/gridwatch.yml")["providers"]
    assert (
        f"./grafana/dashboards:{provider['options']['path']}:ro" in compose["services"]["grafana"]["volumes"]
    )


@pytest.mark.parametrize("version", ["1.28", "1.34"])
@pytest.mark.parametrize("name", sorted(path.name for path in (DEPLOY / "kubernetes").glob("*.yaml")))
def test_a_manifest_fits_its_schema(name, version):
    manifest = read(f"kubernetes/{name}")
    kubernetes_validate.validate(manifest, version, strict=True)
    manifest["spec"]["misspelt"] = True
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, version, strict=True)


def test_the_pods_share_out_every_grid_of_a_valid_configuration(tmp_path):
    shutil.copytree(ROOT / "config/networks", tmp_path, dirs_exist_ok=True)
    config = tmp_path / "gridwatch.toml"
    config.write_text(adapted("kubernetes/gridwatch.toml", {"/run/secrets/gridwatch": tmp_path}))
    for secret in ("mqtt-password", "token"):
        (tmp_path / secret).write_text("secret")
    assert main(["check", str(config)]) == 0

    spec = read("kubernetes/statefulset.yaml")["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    count = next(variable["value"] for variable in container["env"] if variable["name"] == "SHARDS")
    argument = container["args"][container["args"].index("--shard") + 1].replace("$(SHARDS)", count)
    shards = [Shard.parse(argument.replace("$(SHARD)", str(pod))) for pod in range(spec["replicas"])]
    grids = [grid.name for grid in load_config(config).grids]
    assert sorted(name for shard in shards for name in shard.of(grids)) == sorted(grids)


def test_the_image_copies_only_what_its_context_holds():
    context = re.findall(r"^!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    lines = re.findall(
        r"^COPY (?!--from)(?:--\S+ )?(.+) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE
    )
    assert lines
    for source in " ".join(lines).split():
        assert (ROOT / source).exists()
        assert any(Path(source).is_relative_to(allowed) for allowed in context)


def test_the_warm_up_reaches_every_kernel():
    report = """
import gc, runpy, sys
from numba.core.registry import CPUDispatcher
sys.argv.pop(0)
runpy.run_path(sys.argv[0])
kernels = [k for k in gc.get_objects() if type(k) is CPUDispatcher and k.__module__.startswith("gridwatch")]
unused = [k for k in kernels if not k.signatures]
called = {name for k in kernels if k.signatures for name in k.py_func.__code__.co_names}
for _ in unused:  # however deep the calls go
    called |= {name for k in unused if k.__name__ in called for name in k.py_func.__code__.co_names}
missed = [k.__name__ for k in unused if k.__name__ not in called]
assert kernels and not missed, missed
"""
    run(sys.executable, "-c", report, DEPLOY / "docker/warm_up.py", *(ROOT / "config").glob("*.toml"))


def test_the_entry_point_brings_the_kernels_to_a_writable_cache(tmp_path):
    script = shutil.copy(DEPLOY / "docker/entrypoint.sh", tmp_path)
    (tmp_path / "kernels/module").mkdir(parents=True)
    (tmp_path / "kernels/module/solve.nbi").write_text("index")
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "tmp/numba"), "PATH": f"{SCRIPTS}:{os.environ['PATH']}"}
    for _start in range(2):
        assert run(script, "--version", env=os.environ | settings).startswith("gridwatch ")
    assert (tmp_path / "tmp/numba/module/solve.nbi").read_text() == "index"
