import gc
import multiprocessing
import os
import signal
import threading

import pytest
import torch

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.links import Link, device_for
from lightning_hetgc.runtime.meeting import Call, Meeting, Venue
from tests.support import wait_until

SIZE = 256 << 20


def open_link(meeting, is_master):
    return Link(Call(meeting, "test").link_store("token"), device_for("127.0.0.1"), is_master)


def peer(venue, sending, buffer):
    link = open_link(Meeting.join(venue, 60), is_master=False)
    if sending:
        link.send("bulk", torch.ones(SIZE, dtype=torch.uint8))
    else:
        link.receive()
        link.receive_into(buffer)


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("peer_sends", [True, False])
def test_a_thread_in_the_middle_of_a_transfer_wakes_when_the_link_closes(peer_sends, signum):
    meeting, raised = Meeting.host(Venue("127.0.0.1", 0), "127.0.0.1"), []
    buffer = torch.zeros(SIZE, dtype=torch.uint8).share_memory_()
    process = multiprocessing.get_context("fork").Process(target=peer, args=(meeting.venue, peer_sends, buffer))
    process.start()
    link = open_link(meeting, is_master=True)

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


def test_a_forked_child_does_not_hang_on_a_store_or_link_that_became_garbage():
    meeting, context = Meeting.host(Venue("127.0.0.1", 0), "127.0.0.1"), multiprocessing.get_context("fork")
    other = threading.Thread(target=lambda venue=meeting.venue: open_link(Meeting.join(venue, 60), False))
    other.start()
    held = [meeting, open_link(meeting, is_master=True)]
    other.join()
    del meeting
    child = context.Process(target=lambda: (held.clear(), gc.collect()))
    child.start()
    child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0
