import contextlib
import gc
import multiprocessing
import os
import signal
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.transport import links
from lightning_hetgc.runtime.transport.links import Link, device_for
from lightning_hetgc.runtime.transport.rendezvous import Rendezvous, StoreAddress, TrainerCallStore
from tests.support import SECRET, block_forever, wait_until

SIZE = 256 << 20


def open_link(rendezvous, is_master):
    return Link(TrainerCallStore(rendezvous, "test").link_store("token"), device_for("127.0.0.1"), is_master)


def peer(address, sending, buffer):
    link = open_link(Rendezvous.join(address, 60, SECRET), False)
    if sending:
        link.send("bulk", torch.ones(SIZE, dtype=torch.uint8))
    else:
        link.receive()
        link.receive_into(buffer)


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("peer_sends", [True, False])
def test_a_thread_in_the_middle_of_a_transfer_wakes_when_the_link_closes(peer_sends, signum):
    rendezvous, raised = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET), []
    buffer = torch.zeros(SIZE, dtype=torch.uint8).share_memory_()
    arguments = rendezvous.address, peer_sends, buffer
    process = multiprocessing.get_context("fork").Process(target=peer, args=arguments)
    process.start()
    link = open_link(rendezvous, True)

    def transfer():
        try:
            if peer_sends:
                link.receive()
                link.receive_into(buffer)
            else:
                link.send("bulk", torch.ones(SIZE, dtype=torch.uint8))
            link.receive()  # in case the transfer was quicker than the signal
        except LinkClosed as error:
            raised.append(error)

    thread = threading.Thread(target=transfer, daemon=True)
    thread.start()
    try:
        wait_until(lambda: buffer[0])
        os.kill(process.pid, signum)
        if signum == signal.SIGSTOP:
            link.close()
        wait_until(lambda: raised, 30)
    finally:
        process.kill()
        process.join()
    thread.join()
    assert len(raised) == 1


def test_a_sender_wakes_when_its_peer_was_ready_to_receive_and_then_reset_the_connection():
    def sender(address):
        link = open_link(Rendezvous.join(address, 60, SECRET), is_master=False)
        real = links._wait
        links._wait = lambda *args: (os.kill(os.getpid(), signal.SIGSTOP), setattr(links, "_wait", real), real(*args))
        with pytest.raises(LinkClosed):
            link.send("small")

    rendezvous = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET)
    process = multiprocessing.get_context("fork").Process(target=sender, args=(rendezvous.address,))
    process.start()
    try:
        link, other = open_link(rendezvous, is_master=True), psutil.Process(process.pid)
        wait_until(lambda: other.status() == psutil.STATUS_STOPPED)
        theirs = {connection.laddr for connection in other.net_connections() if connection.raddr}
        for ours in psutil.Process().net_connections():
            if ours.raddr in theirs and rendezvous.address.port not in (ours.laddr.port, ours.raddr.port):
                with socket.fromfd(ours.fd, ours.family, ours.type) as copy:  # closing it will reset, as a kill can
                    copy.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with pytest.raises(LinkClosed):
            link.receive(0.05)
        other.resume()
        process.join(30)
        assert process.exitcode == 0
    finally:
        process.kill()
        process.join()


def test_a_forked_child_does_not_hang_on_a_store_or_link_that_became_garbage():
    rendezvous, context = (
        Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET),
        multiprocessing.get_context("fork"),
    )
    other = threading.Thread(
        target=lambda address=rendezvous.address: open_link(Rendezvous.join(address, 60, SECRET), False)
    )
    other.start()
    held = [rendezvous, open_link(rendezvous, is_master=True), device_for("127.0.0.1")]
    other.join()
    del rendezvous

    def collect():
        for _ in range(16):  # they take over the stacks of the parent's threads, which a destructor would wait for
            threading.Thread(target=block_forever, daemon=True).start()
        held.clear()
        gc.collect()

    child = context.Process(target=collect)
    child.start()
    child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0


@contextlib.contextmanager
def both_ends():
    rendezvous = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET)
    with ThreadPoolExecutor() as pool:
        other = pool.submit(open_link, Rendezvous.join(rendezvous.address, 60, SECRET), False)
        opened = [open_link(rendezvous, True), other.result()]
    yield opened
    for link in opened:
        link.close()


@pytest.fixture
def ends():
    with both_ends() as opened:
        yield opened


def test_silence_closes_the_link_at_both_ends(ends):
    with pytest.raises(LinkClosed):
        ends[0].receive(0.05)
    with pytest.raises(LinkClosed):
        ends[1].receive()


def test_a_limit_on_silence_holds_for_one_message_only(ends):
    ours, theirs = ends
    theirs.post("early")
    assert ours.receive(1) == "early"
    threading.Timer(1.5, theirs.post, ["late"]).start()
    assert ours.receive() == "late"


def test_a_ranks_child_does_not_keep_its_link_open():
    def rank(address):
        link = open_link(Rendezvous.join(address, 60, SECRET), False)
        if not (child := os.fork()):
            block_forever()
        link.send(child)
        block_forever()

    rendezvous = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET)
    process = multiprocessing.get_context("fork").Process(target=rank, args=(rendezvous.address,))
    process.start()
    with contextlib.ExitStack() as stack:
        stack.callback(process.join)
        stack.callback(process.kill)
        link = open_link(rendezvous, True)
        stack.callback(os.kill, link.receive(30), signal.SIGKILL)
        process.kill()
        with pytest.raises(LinkClosed):
            link.receive()


@pytest.mark.parametrize(("size", "count"), [(1, 8), (10_000, 4), (1 << 20, 1)])
def test_few_messages_are_posted_to_a_rank_that_reads_none_and_its_answer_makes_room(ends, size, count):
    ours, theirs = ends
    for _ in range(3):
        posted = []
        while ours.can_post():
            posted.append((len(posted), b"x" * size))
            ours.post(posted[-1])
        assert len(posted) == count
        assert [theirs.receive(30) for _ in posted] == posted
        theirs.post("answer")
        assert ours.receive(30) == "answer"


def test_posted_and_sent_messages_keep_their_order_and_a_send_waits_for_its_own_receipt(ends):
    ours, theirs = ends
    messages = [(number, b"x" * size) for number, size in enumerate([1, 10_000, 10_000, 1, 1])]

    def say():
        for number, message in enumerate(messages):
            (ours.send if number in (2, 4) else ours.post)(message)

    thread = threading.Thread(target=say, daemon=True)
    thread.start()
    heard = [theirs.receive(30) for _ in messages[:-1]]
    thread.join(0.2)
    assert thread.is_alive()
    assert [*heard, theirs.receive(30)] == messages
    thread.join()


def test_a_post_that_is_interrupted_closes_the_link(ends, monkeypatch):
    def start_sending(buffer, sends, real=ends[0].start_sending):
        real(buffer, sends)
        raise KeyboardInterrupt

    monkeypatch.setattr(ends[0], "start_sending", start_sending)
    with pytest.raises(KeyboardInterrupt):
        ends[0].post(b"x" * 10_000)
    with pytest.raises(LinkClosed):
        ends[0].send("stop")
    with pytest.raises(LinkClosed):
        ends[1].receive(30)
