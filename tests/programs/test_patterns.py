"""`watch` finds the links of each socket pattern, and no fault where there is none."""

import sys

import pytest
import zmq

from tests.programs.rig import Watched, watch, whole


@pytest.mark.parametrize(
    "endpoint", ["tcp://*:*", "tcp://[::1]:*", "ipc://relative", "ipc://*", "inproc://a"]
)
def test_each_transport(tmp_path, endpoint):
    if "::1" in endpoint and "00000001" not in open("/proc/net/if_inet6").read():  # noqa: SIM115
        endpoint = "tcp://127.0.0.2:*"
    run = watch(tmp_path, f"""
        pull = make("PULL", {endpoint!r}, ipv6={"::" in endpoint})
        address = pull.last_endpoint.decode().replace("0.0.0.0", "localhost")
        send(push := make("PUSH", connect=address, ipv6={"::" in endpoint}), 20)
        [pull.recv() for _ in range(20)]
    """)  # fmt: skip
    assert (run.code, run.overall, run.result["exit_code"]) == (0, "match", 0)
    assert run.counts("PUSH", "PULL") == whole(20) and len(run.links) == 1
    assert run.link("PUSH", "PULL")["from"].startswith("PUSH program.py:")


@pytest.mark.parametrize(
    ("client", "server"),
    [
        ("REQ", "REP"),
        ("REQ", "ROUTER"),
        ("DEALER", "REP"),
        ("DEALER", "ROUTER"),
        ("DEALER", "DEALER"),
        ("PAIR", "PAIR"),
    ],
)
def test_requests_and_replies(tmp_path, client, server):
    run = watch(tmp_path, f"""
        server = make({server!r}, TCP)
        options = dict(req_correlate=1, req_relaxed=1) if {client!r} == "REQ" else {{}}
        client = make({client!r}, connect=server, **options)
        envelope = [b""] * ({client!r} == "DEALER" and {server!r} == "REP")
        for n in range(10):
            client.send_multipart([*envelope, b"request", b"%d" % n])
            server.send_multipart([*server.recv_multipart(), b"", b"done"])
            client.recv_multipart()
    """)  # fmt: skip
    assert run.overall == "match"
    assert [(link["sent"], link["delivered"]) for link in run.links] == [(10, 10), (10, 10)]


def test_a_broker_between_clients_and_workers(tmp_path):
    run = watch(tmp_path, """
        front, back = make("ROUTER", TCP), make("DEALER", TCP)
        def client(address=front.last_endpoint):
            socket = make("REQ", connect=address)
            for n in range(5):
                socket.send(b"job"), socket.recv()
        clients = [in_child(client) for _ in range(3)]
        worker = make("REP", connect=back)
        for _ in range(15):
            back.send_multipart(front.recv_multipart())
            worker.send(worker.recv() + b" done")
            front.send_multipart(back.recv_multipart())
        [os.wait() for _ in clients]
    """)  # fmt: skip
    pairs = [("REQ", "ROUTER"), ("DEALER", "REP"), ("REP", "DEALER"), ("ROUTER", "REQ")]
    assert [run.counts(*pair) for pair in pairs] == 4 * [whole(15)] and len(run.links) == 4


def test_work_is_shared_among_workers_that_come_and_join_two_senders(tmp_path):
    run = watch(tmp_path, """
        senders = [make("PUSH", connect=f"ipc://{name}") for name in "ab"]
        for n, sender in enumerate(senders):
            send(sender, 30, 30 * n)
        first = make("PULL", "ipc://a")
        [first.recv() for _ in range(10)]
        first.bind("ipc://b")
        second = make("PULL", "ipc://c")
        senders[0].connect("ipc://c")
        send(senders[0], 40, 60)
        truth(got=10 + len(drain(first)) + len(drain(second)))
    """)  # fmt: skip
    assert run.counts("PUSH", "PULL") == whole(100) == whole(run.truth["got"])


def test_each_subscriber_is_held_to_its_own_subscriptions_as_they_change(tmp_path):
    run = watch(tmp_path, """
        publisher = make("XPUB", TCP, xpub_verbose=True)
        def change(call, topic):
            call(topic), publisher.recv()
        send(publisher, 5, topic=b"a")
        one, other = make("SUB", connect=publisher), make("XSUB", connect=publisher)
        change(one.subscribe, b"a"), change(other.send, b"\\1b")
        for topic in (b"a", b"b", b"c"):
            send(publisher, 10, topic=topic)
        got = drain(one)
        change(one.subscribe, b"c")
        send(publisher, 7, 10, topic=b"c"), send(publisher, 3, 10, topic=b"a")
        change(one.unsubscribe, b"a")  # libzmq drops those three
        send(publisher, 4, 20, topic=b"a")
        truth(one=len(got + drain(one)), other=len(drain(other)))
    """)  # fmt: skip
    assert run.truth == dict(one=17, other=10) and run.overall == "match"
    assert (run.counts("XPUB", "SUB"), run.counts("XPUB", "XSUB")) == (whole(17), whole(10))
    assert [it["count"] for it in run.result["to_nobody"]] == [5 + 10 + 4]
    assert "nobody" in run.table


def test_subscriptions_that_change_under_a_stream_raise_no_false_alarm(tmp_path):
    run = watch(tmp_path, """
        publisher, done = make("PUB", "inproc://feed", sndhwm=0), threading.Event()
        subscriber = make("XSUB", connect="inproc://feed", rcvhwm=0)
        def publish():
            while not done.is_set():
                publisher.send(b"tick")
        (thread := threading.Thread(target=publish)).start()
        got = 0
        for _ in range(20):
            subscriber.send(b"\\1t")
            subscriber.recv(), subscriber.send(b"\\0t")
            got += 1 + len(drain(subscriber, 20))
        done.set(), thread.join()
        truth(got=got + len(drain(subscriber)))
    """)  # fmt: skip
    counts = run.counts("PUB", "XSUB")
    assert counts["delivered"] == run.truth["got"] and counts.keys() <= {
        "sent",
        "delivered",
        "lost",
    }


def test_a_publisher_that_connects_keeps_its_queue_for_the_next_subscriber(tmp_path):
    run = watch(tmp_path, """
        first, publisher = make("SUB", "ipc://feed", subscribe=b""), make("XPUB", connect="ipc://feed")
        monitor = publisher.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        while not publisher.poll(10):
            first.poll(0)
        send(publisher, 1), first.recv(), first.close(), monitor.recv()
        send(publisher, 5, 1)
        truth(got=len(drain(make("SUB", "ipc://feed", subscribe=b""), 1000)))
    """)  # fmt: skip
    assert run.overall == "match" and run.truth["got"] == 5
    assert sum(link["delivered"] for link in run.links) == 6


def test_a_second_bind_takes_an_ipc_path_over_but_not_its_subscribers(tmp_path):
    run = watch(tmp_path, """
        pairs = []
        for _ in range(2):
            publisher = make("XPUB", "ipc://feed")
            pairs.append((publisher, make("SUB", connect="ipc://feed", subscribe=b"")))
            publisher.recv()
        for n, (publisher, subscriber) in enumerate(pairs):
            send(publisher, 1, n), subscriber.recv()
    """)  # fmt: skip
    assert [(link["sent"], link["delivered"]) for link in run.links] == [(1, 1), (1, 1)]


def test_what_libzmq_sends_by_itself_is_no_message(tmp_path):
    run = watch(tmp_path, """
        router = make("ROUTER", TCP)
        monitor = router.get_monitor_socket()
        dealer = make("DEALER", connect=router, probe_router=1)
        router.send_multipart([router.recv_multipart()[0], b"hello"]), dealer.recv()
        monitor.recv_multipart()
        publisher = make("XPUB", TCP, xpub_welcome_msg=b"welcome")
        subscriber = make("SUB", connect=publisher, subscribe=b"")
        publisher.recv(), publisher.send(b"news"), subscriber.recv(), subscriber.recv()
    """)  # fmt: skip
    assert run.overall == "match" and not [it for it in run.links if "PAIR" in it["to"]]


def test_asyncio(tmp_path):
    run = watch(tmp_path, """
        import asyncio, zmq.asyncio
        context = zmq.asyncio.Context()
        async def main():
            push = make("PUSH", connect=(pull := make("PULL", TCP)))
            for n in range(10):
                await asyncio.gather(pull.recv(), push.send_json(n))
        asyncio.run(main())
    """)  # fmt: skip
    assert run.counts("PUSH", "PULL") == whole(10)


JUPYTER = """
import json
from jupyter_client.manager import start_new_kernel
manager, client = start_new_kernel()
outputs = []
for n in range(5):
    client.execute_interactive(f"print({n})", output_hook=outputs.append, timeout=30)
manager.shutdown_kernel()
client.stop_channels()
print(json.dumps(dict(outputs=len(outputs))))
"""


@pytest.mark.full
def test_a_jupyter_kernel_and_its_client(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    run = Watched(tmp_path, sys.executable, "-c", JUPYTER)
    requests = max(
        (it for it in run.links if it["from"].startswith("DEALER")), key=lambda it: it["sent"]
    )
    assert "ipykernel_launcher" in requests["to"] and requests["delivered"] == requests["sent"] > 5
    (output,) = [it for it in run.links if it["to"].startswith("SUB")]
    assert output["delivered"] >= run.truth["outputs"] >= 20
    # A client leaves some of the kernel's first and last words unread, and nothing else is wrong.
    assert not any(it["unexpected"] or it["duplicated"] or it["unverified"] for it in run.links)
    assert all(it["causes"] for it in run.links if it["lost"])


# Ends that cannot be seen


def test_the_inside_of_a_proxy(tmp_path):
    run = watch(tmp_path, """
        front, back = make("PULL", TCP), make("PUSH", TCP)
        push, pull = make("PUSH", connect=front), make("PULL", connect=back)
        threading.Thread(target=zmq.proxy, args=[front, back], daemon=True).start()
        send(push, 10), [pull.recv() for _ in range(10)]
        os._exit(0)
    """)  # fmt: skip
    assert (run.code, run.overall) == (3, "inconclusive") and "zmq_proxy" in run.table
    assert [(it["status"], it["unseen"], it["lost"], it["unexpected"]) for it in run.links] == 2 * [
        ("unseen", 10, 0, 0)
    ]


@pytest.mark.parametrize("scheme", ["tcp", "ipc"])
def test_a_worker_outside_the_command_takes_its_share(world, scheme):
    endpoint = world.endpoint() if scheme == "tcp" else f"ipc://{world.folder}/work"
    world.socket(zmq.PULL).connect(endpoint)
    run = watch(world.folder, f"""
        push = make("PUSH", {endpoint!r})
        push.send(b"to the stranger")
        pull = make("PULL", connect={endpoint!r})
        sent = 1
        while not pull.poll(5):
            send(push, 1, sent := sent + 1)
        truth(sent=sent, got=len(drain(pull)))
    """)  # fmt: skip
    sent, got = run.truth.values()
    assert run.counts("PUSH", "PULL") == dict(sent=sent, delivered=got, unseen=sent - got)
    assert run.code == 0 and "outside the command" in run.table


def test_a_server_outside_the_command(world):
    (server, endpoint), folder = world.bound(zmq.PULL), world.folder
    run = watch(folder, f"send(push := make('PUSH', connect={endpoint!r}), 5); context.destroy()")
    assert run.counts("PUSH", "unseen") == dict(sent=5, unseen=5) and server.recv()


def test_a_subscriber_that_conflates_is_not_judged(tmp_path):
    run = watch(tmp_path, """
        publisher = make("XPUB", TCP)
        subscriber = make("SUB", connect=publisher, conflate=1, subscribe=b"")
        publisher.recv(), send(publisher, 100), drain(subscriber)
    """)  # fmt: skip
    assert not run.link("XPUB", "SUB")["lost"] and "CONFLATE" in run.table
