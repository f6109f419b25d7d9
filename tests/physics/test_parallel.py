import os
import socket
import subprocess
import sys

import pytest
from helpers import ROOT


def run_workers(*argument_lists, script="parallel_worker.py"):
    command = [sys.executable, ROOT / "tests" / "physics" / script]
    env = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    if len(argument_lists) > 1:  # processes hang if they take a collective from a shared cache
        env["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    workers = [
        subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE, text=True, env=env)
        for arguments in argument_lists
    ]
    try:
        return [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def test_any_energy_is_shared_between_devices():
    assert "agreed" in run_workers([], script="energy_worker.py")[0]


@pytest.mark.slow
def test_several_devices_agree_with_one():
    assert "agreed on 3 devices in 1 processes" in run_workers([])[0]


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    for output in run_workers([port, "0"], [port, "1"]):
        assert "agreed on 4 devices in 2 processes" in output
