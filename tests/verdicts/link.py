"""A network between probes and the daemon that a test can cut."""

import contextlib
import select
import socket
import threading


class Link:
    """A TCP relay between the probes and the daemon, which can be cut."""

    def __init__(self, port, up=True):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.port, self.up, self.open = port, up, True
        self.thread = threading.Thread(target=self.run)
        self.thread.start()

    def run(self):
        peers = {}
        while self.open or peers:
            for ready in select.select([self.listener, *peers], [], [], 0.02)[0]:
                with contextlib.suppress(OSError):
                    if ready is self.listener:
                        with contextlib.ExitStack() as on_error:
                            near = on_error.enter_context(ready.accept()[0])
                            if self.up:
                                far = socket.create_connection(("127.0.0.1", self.port))
                                peers |= {near: far, far: near}
                                on_error.pop_all()
                    elif ready in peers and (data := ready.recv(1 << 16)):
                        peers[ready].sendall(data)
                        continue
                self.drop(peers, ready)
            for end in list(peers) if not (self.up and self.open) else ():
                self.drop(peers, end)
        self.listener.close()

    @staticmethod
    def drop(peers, end):
        if end in peers:
            peers.pop(peers[end]).close()
            peers.pop(end).close()

    def close(self):
        self.open = False
        self.thread.join()
