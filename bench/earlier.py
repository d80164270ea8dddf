"""An earlier commit of netfield, installed beside this one and timed as a peer."""

import os
import subprocess
import sys
import tempfile

from bench.peers import OutsidePeer, PeerMissingError
from bench.report import ROOT

LAST_RELEASE, LAST_VERSION = "b2af9a1", "0.2.0"


def _git(*words):
    done = subprocess.run(["git", "-C", ROOT, *words], capture_output=True)
    if done.returncode:
        raise PeerMissingError("not in this checkout's history")
    return done.stdout


def install(commit, target):
    with tempfile.TemporaryDirectory() as source:
        subprocess.run(["tar", "-x", "-C", source], input=_git("archive", commit), check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--target", target, source], check=True)


def installed(commit):
    """Return the folder that holds a commit's package, building it the first time."""
    name = _git("rev-parse", "--short=10", f"{commit}^{{commit}}").decode().strip()
    target = ROOT / ".peers" / f"netfield-{name}"
    if not (target / "netfield").exists():
        install(name, target)
    return target


class EarlierPeer(OutsidePeer):
    """Runs today's benchmark module on the earlier package, as far as one row, and times that.

    The row's data are made again by the earlier package. The result comes back if it is numbers.
    """

    def __init__(self, commit, module, work, once=False):
        super().__init__("netfield", "", "")
        self._commit, self._row = commit, [module, work, str(int(once))]

    def _command(self):
        settings = [f"PYTHONPATH={installed(self._commit)}{os.pathsep}{ROOT}"]
        if data := os.environ.get("NETFIELD_DATA"):
            settings.append(f"NETFIELD_DATA={os.path.abspath(data)}")
        return ["env", *settings, sys.executable, "-m", "bench.serve_earlier", *self._row]
