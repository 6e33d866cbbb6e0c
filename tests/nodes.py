"""A Ray cluster and an S3 server of our own, on loopback alone."""

import contextlib
import json
import secrets
import socket
import sys
import tempfile
import urllib.request
from pathlib import Path

from commands import Background, wait_for


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Cluster(contextlib.ExitStack):
    """A head without CPUs, and workers that are each a `ray start` of their own."""

    def __enter__(self):
        super().__enter__()
        self.home = Path(
            self.enter_context(tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True))
        )
        (self.home / "ray_bootstrap_config.yaml").write_text(
            "provider: {type: local}\n"
        )  # no metadata probes
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        self.env = {
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        self._start(
            ["--head", f"--port={port}", "--include-dashboard=false", f"--temp-dir={self.home}"], 0, {}
        )
        return self

    def add_worker(self, **env):
        return self._start([f"--address={self.address}"], 1, env)

    def _start(self, arguments, cpus, env):
        cache = {"XDG_CACHE_HOME": str(self.home / "cache"), "RAY_worker_niceness": "0"}
        command = [sys.executable, "-c", _RAY, "start", "--block", "--node-ip-address=127.0.0.1", *arguments]
        command += [
            f"--num-cpus={cpus}",
            f"--resources={json.dumps({'TPU': 0})}",
            "--object-store-memory=200000000",
        ]
        command += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
        settings = self.env | {"HOME": str(self.home), "PYTHONUNBUFFERED": "1"} | cache | env
        node = self.enter_context(Background(command, settings))
        said = []
        for line in node.process.stdout:
            said.append(line)
            if "Ray runtime started" in line:
                return node
        raise AssertionError("".join(said))


# `ray start`. Its single-machine mode keeps every process on loopback but admits no second node, and its cluster
# mode swaps 127.0.0.1 for the outside address. So the command alone runs in cluster mode, and keeps the address.
_RAY = """
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER = True
services.get_node_ip_address = lambda *_: "127.0.0.1"
main()
"""


@contextlib.contextmanager
def s3_server():
    """Yields the environment in which s3://bucket is moto's, and the AWS client asks nothing of any other host."""
    port = free_port()
    with Background([sys.executable, "-c", _MOTO, port]):
        wait_for(lambda: listening(port))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(f"http://127.0.0.1:{port}/bucket", method="PUT")).close()
        yield (
            f"s3://bucket/some results?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1",
            {
                "AWS_ACCESS_KEY_ID": "test",
                "AWS_SECRET_ACCESS_KEY": "test",
                "AWS_EC2_METADATA_DISABLED": "true",
            },
        )


_MOTO = """
import logging, sys, threading
from moto.server import ThreadedMotoServer
logging.disable()
ThreadedMotoServer("127.0.0.1", int(sys.argv[1]), verbose=False).start()
threading.Event().wait()
"""
