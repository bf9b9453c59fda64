"""What a program can see and do, how it fails, and what it leaves."""

import os
import re
import socket
import subprocess
import sys

import psutil
import pytest

from scripts.rigs.observing import until
from tests.nf_containers.programs.rig import docker_archive, failure, make_root, manifest

pytestmark = pytest.mark.root

NET_RAW = 1 << 13


def shell(script):
    return {"mode": "router", "command": ["sh", "-c", f"{script}; echo done; sleep 600"], "ready_text": "done"}


@pytest.fixture
def root(tmp_path):
    root = make_root(tmp_path, "sh", "cat", "sleep")
    (root / "greeting").write_text("from the image\n")
    return root


def test_a_program_has_its_capabilities_its_own_network_and_no_more(rig, folder, tmp_path, monkeypatch):
    monkeypatch.setenv("CLUSPR_TOKEN", "not for programs")
    with socket.create_server(("127.0.0.1", 0)) as ours, socket.socket(socket.AF_UNIX) as local:
        local.bind(str(tmp_path / "socket"))
        local.listen()
        (folder / "reach.py").write_text(
            f"import socket\nprint('tcp', socket.socket().connect_ex({ours.getsockname()}) != 0,"
            f" 'unix', socket.socket(socket.AF_UNIX).connect_ex({local.getsockname()!r}) != 0)"
        )
        script = f"""
grep -E 'CapPrm|NoNewPrivs' /proc/self/status; echo $(ls /sys/class/net); echo "token=$CLUSPR_TOKEN"
{sys.executable} reach.py; test -w /etc || echo etc read-only; test -w /proc/sys/vm/swappiness || echo sysctl read-only
cat /run/from-setup; echo kept > result; echo private > {tmp_path}/scratch"""
        setup = [["sh", "-c", "echo 9 > /proc/sys/net/ipv4/ip_default_ttl && echo set up > /run/from-setup"]]
        manifest(folder, "curious", **shell(script), setup=setup, capabilities=["CAP_NET_RAW"])
        rig.start("curious")
    assert rig.printed() == [
        f"CapPrm:\t{NET_RAW:016x}",
        "NoNewPrivs:\t1",
        "left lo right",
        "token=",
        "tcp True unix True",
        "etc read-only",
        "sysctl read-only",
        "set up",
        "done",
    ]
    assert (folder / "result").read_text() == "kept\n" and not (tmp_path / "scratch").exists()


@pytest.mark.parametrize("kind", ["folder", "docker", "oci"])
def test_an_image_hides_the_machine_and_each_instance_has_a_layer_of_its_own(rig, folder, root, tmp_path, kind):
    image = root if kind == "folder" else folder / "nf:1.tar"
    if kind != "folder":
        docker_archive(root, tmp_path / "docker.tar")
        if kind == "oci":
            copy = ["skopeo", "--insecure-policy", "copy", "-q", "docker-archive:docker.tar", "oci-archive:oci.tar"]
            subprocess.run(copy, cwd=tmp_path, check=True)
        (tmp_path / f"{kind}.tar").rename(image)
    (folder / "rules").write_text("beside the manifest\n")
    script = f"""cat /greeting rules; echo changed > /greeting; echo changed > rules; echo "colour=$COLOUR"
test -e {__file__} || test -e {tmp_path} || test -e /proc/1/root/etc/passwd || echo hidden"""
    manifest(folder, "boxed", **shell(script), image=str(image))
    rig.start("boxed")
    unpacked = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/source")}
    rig.start("boxed")
    colour = "" if kind == "folder" else "teal"
    assert rig.printed() == ["from the image", "beside the manifest", f"colour={colour}", "hidden", "done"] * 2
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/source")} == unpacked
    assert len(unpacked) == (kind != "folder")


def test_an_image_brings_its_own_command_whatever_its_user_and_compression(rig, folder, root, tmp_path):
    script = 'echo "$0 in $PWD, home $HOME"; cat /greeting; echo done; sleep 600'
    config = {"Entrypoint": ["sh", "-c", script], "Cmd": ["argument"], "WorkingDir": "/made", "User": "stranger"}
    docker_archive(root, tmp_path / "docker.tar", **config, Env=["HOME=/own"])
    copy = ["skopeo", "--insecure-policy", "copy", "-q", "--dest-compress-format=zstd"]
    subprocess.run([*copy, "docker-archive:docker.tar", "oci-archive:nf.tar"], cwd=tmp_path, check=True)
    assert b"tar+zstd" in (tmp_path / "nf.tar").read_bytes()
    manifest(folder, "silent", mode="router", image="../nf.tar")
    manifest(folder, "asks", mode="router", image="../nf.tar", uses_image_command=True, ready_text="done")
    manifest(folder, "watches", mode="tap", image="../nf.tar", ready_text="done")
    for name in "silent", "asks", "watches":
        rig.start(name)
    assert rig.printed() == ["argument in /made, home /own", "from the image", "done"] * 2
    manifest(folder, "bare", mode="bridge", image=str(root))
    assert "has no ENTRYPOINT or CMD" in failure("bare")


def test_a_rebuilt_archive_replaces_the_unpacked_copy_once_that_is_not_in_use(rig, folder, root, tmp_path):
    manifest(folder, "boxed", **shell("cat /greeting"), image="nf.tar")
    copies = []
    for version in "one", "two", "three":
        (root / "greeting").write_text(f"{version}\n")
        docker_archive(root, folder / "nf.tar")
        instance = rig.start("boxed")
        copies.append(sorted(path.read_text() for path in tmp_path.glob("cache/*/bundle/rootfs/greeting")))
        if version == "two":
            instance.popen.kill()
            instance.popen.wait()
    assert copies == [["one\n"], ["one\n", "two\n"], ["one\n", "three\n"]]


def test_a_program_knows_the_nodes_and_asks_no_name_server_beyond_its_own_network(rig, folder, tmp_path):
    (tmp_path / "hosts").write_text("10.0.7.1 west\n")
    manifest(
        folder, "asker", **shell("echo $(getent hosts west); grep -s ^nameserver /etc/resolv.conf | grep -v 127.0.0.1")
    )
    rig.start("asker", f"--hosts={tmp_path}/hosts")
    assert rig.printed() == ["10.0.7.1 west", "done"]


def test_a_slow_program_is_ready_only_when_it_listens(rig, folder):
    code = "import socket, time; time.sleep(0.5); print('late'); s = socket.create_server(('', 80)); time.sleep(600)"
    manifest(folder, "slow", mode="router", command=[sys.executable, "-c", code])
    rig.start("slow")
    assert until(rig.printed) == ["late"] and not rig.logged("advice")


def test_a_program_that_cannot_start_is_quoted(folder):
    (folder / "rules.nft").write_text("table ip t {\n  chian c {}\n}")
    manifest(folder, "rules", mode="router", setup=[["nft", "-f", "rules.nft"]])
    assert re.search(r"`nft -f rules.nft` ended with status 1.*rules.nft:2.*chian", failure("rules"), re.DOTALL)
    manifest(folder, "dies", mode="bridge", command=["sh", "-c", "seq 100; printf 'no licence' >&2; exit 3"])
    assert failure("dies").endswith("status 3. Its last lines:\n95\n96\n97\n98\n99\n100\nno licence\n")
    manifest(folder, "forks", mode="router", command=["sh", "-c", "sleep 600 &"])
    assert "must keep running in the foreground" in failure("forks")
    (folder / "nf.tar").write_text("FROM debian")
    manifest(folder, "broken", mode="router", image="nf.tar")
    assert re.search(r"broken.toml: image .*nf.tar is not a whole tar archive", failure("broken"))


@pytest.mark.parametrize("victim", ["program", "instance"])
def test_an_instance_and_its_program_end_together(rig, folder, victim):
    manifest(
        folder,
        "daemon",
        mode="router",
        command=["sh", "-c", "setsid sleep 600 & echo up; exec sleep 601"],
        ready_text="up",
    )
    instance = rig.start("daemon").popen
    family = until(lambda: len(found := psutil.Process(instance.pid).children(recursive=True)) == 4 and found)
    if victim == "program":
        until(lambda: [each for each in family if each.cmdline() == ["sleep", "601"]])[0].kill()
    else:
        instance.kill()
    assert instance.wait(60) == (1 if victim == "program" else -9)
    until(lambda: all(map(has_ended, family)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_files_of_whoever_called_sudo_can_be_read(rig, folder, tmp_path):
    manifest(folder, "reader", **shell("cat rules"))
    (folder / "rules").write_text("private rules\n")
    (tmp_path / "nft-nat.nft").write_text("table ip t {\n}\n")
    for path in tmp_path, tmp_path / "nft-nat.nft", folder, folder / "rules":
        os.chown(path, 1234, 1234)
        path.chmod(0o700)
    rig.start("reader")
    rig.start("nft-nat", f"--config={tmp_path}")
    assert rig.printed()[0] == "private rules"


def test_a_program_that_spins_leaves_real_time(rig, folder):
    manifest(folder, "spinner", mode="router", command=["sh", "-c", "echo up; while :; do :; done"], ready_text="up")
    instance = psutil.Process(rig.start("spinner").popen.pid)
    (spinner,) = (each for each in instance.children(recursive=True) if each.name() == "sh")
    until(lambda: os.sched_getscheduler(spinner.pid) == os.SCHED_OTHER | os.SCHED_RESET_ON_FORK)
