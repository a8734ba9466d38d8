"""Has the release write streams.tar.gz: the store of a NATS server that a cluster has used."""

import os
import sys
import tarfile

from producers.nats_nodes import NatsNodes
from tests.harness import PATIENCE
from tests.release.write_state import HIDE_THE_HOST, tell_the_story

_DAEMON = HIDE_THE_HOST + "import runpy; runpy.run_module('auditd', run_name='__main__')"


def write_streams(world, file):
    """The story is that of state.db.gz, so the same tests apply to both."""
    with NatsNodes(world.folder, 1) as nats:
        # NATS keeps trimmed checkpoints in its files, so fewer reports make a smaller fixture.
        tell_the_story(world, nats.urls[0], "2s", command=[sys.executable, "-c", _DAEMON])
        # A server that is asked to stop writes out all that it holds.
        nats.processes[0].terminate()
        nats.processes[0].wait(PATIENCE)

    def anonymous(member):
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    for stored in (world.folder / "nats-0").rglob("*"):
        assert stored.is_dir() or os.fsencode(world.folder) not in stored.read_bytes()
    with tarfile.open(file, "w:gz") as archive:
        archive.add(world.folder / "nats-0", "nats-0", filter=anonymous)
