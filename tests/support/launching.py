"""Running a program on two local processes."""

import os
import socket
import subprocess
import sys


def under_torchrun(*program, status=0):
    """What it wrote to standard error."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    arguments = [sys.executable, "-m", "torch.distributed.run", *launch, *program]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    env["PYTHONPATH"] = os.pathsep.join(sys.path)  # the program may be a file of these tests
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=200, env=env)
    assert done.returncode == status, done.stderr
    return done.stderr
