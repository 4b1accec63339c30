"""A worker's side of the network. Threads keep the link up and carry its traffic while the main thread computes."""

import dataclasses
import os
import queue
import sys
import threading
import uuid

import torch

from lightning_hetgc.runtime import sharing
from lightning_hetgc.runtime.errors import NO_RESTART, LinkClosed, leave
from lightning_hetgc.runtime.links import Link, device_for
from lightning_hetgc.runtime.mailbox import Mailbox
from lightning_hetgc.runtime.meeting import Call, MasterGone, Meeting
from lightning_hetgc.runtime.messages import (
    PROTOCOL,
    Answer,
    Attached,
    Change,
    Goodbye,
    Offer,
    Order,
    Stop,
    Submission,
    Waiting,
    Weights,
    Welcome,
)
from lightning_hetgc.runtime.payloads import Lease, Pool
from lightning_hetgc.runtime.placement import Placement
from lightning_hetgc.runtime.star import GRACE_SECONDS
from lightning_hetgc.runtime.state import Changes
from lightning_hetgc.runtime.weights import host_buffer

_SHORTEST_SILENCE = 10.0  # before the link is taken for cut; a busy master may miss a few heartbeats
_STUCK_SECONDS = 5.0  # for the main thread to notice that a run has failed
_LONGEST_PAUSE = 10.0  # between attempts to join
_SLOWEST_LINK = 1e6  # bytes a second


def introduce(call: Call, placement: Placement, **more: object) -> None:
    call.knock(protocol=PROTOCOL, rank=placement.rank, world_size=placement.world_size, **more)


def _is_near(meeting: Meeting) -> bool:
    return sharing.is_enabled() and meeting.own_address == meeting.master_address


class Uplink:
    def __init__(self, call: Call, placement: Placement, device: torch.device, timeout: float) -> None:
        self.mailbox = Mailbox()
        self.changes = Changes()
        self.welcome: Welcome | None = None
        self.weights: torch.Tensor | None = None
        self.board: sharing.Board | None = None
        self.stop: Stop | None = None
        self._venue, self._call_name = call.meeting.venue, call.name
        self._placement, self._device, self._timeout = placement, device, timeout
        self._link: Link | None = None
        self._slots: sharing.Slots | None = None  # of the present link
        self._staging = Pool(device, on_host=True)
        self._outgoing: queue.Queue[tuple[Answer | Attached | Goodbye, Lease | None] | None] = queue.Queue()
        self._sending_payload = threading.Semaphore(1)
        self._done = threading.Event()
        self._receiver = threading.Thread(target=self._keep_up, name="hetgc-receive", daemon=True)
        self._sender = threading.Thread(target=self._send_all, name="hetgc-send", daemon=True)
        self._receiver.start()
        self._sender.start()

    def lend(self, size: int) -> Lease | None:
        """Shared memory to compute a payload in, if there is some that the device can use."""
        slots = self._slots
        return slots.lease(size) if slots is not None and self._device.type == "cpu" else None

    def send(self, answer: Answer, lease: Lease | None) -> None:
        if lease is not None:
            self._sending_payload.acquire()  # behind a slow link, payloads must not pile up
        self._outgoing.put((answer, lease))

    def close(self) -> None:
        """Confirm the Stop if one came, and end the threads."""
        if self.stop is not None:
            self._outgoing.put((Goodbye(), None))
        self._outgoing.put(None)
        self._done.set()
        # The master hangs up once it has the goodbye. Hanging up first could lose it.
        self._receiver.join(GRACE_SECONDS if self.stop is not None else 0)
        if (link := self._link) is not None:
            link.close()
        self._sender.join(_STUCK_SECONDS)
        self._receiver.join(_STUCK_SECONDS)

    def _keep_up(self) -> None:
        try:
            pause = 0.0
            while self.stop is None and not self._done.wait(pause):
                self._link = self._slots = None
                try:
                    self._receive_all(self._join())
                except (LinkClosed, RuntimeError):
                    self.mailbox.expire()
                    pause = 0.05 if self._link is not None else min(2 * pause + 0.05, _LONGEST_PAUSE)
        except MasterGone as error:
            self._halt(Stop("failed", str(error)))
        except Exception as error:
            self._halt(Stop("restart", f"its link failed with {error!r}"))
        self._link = self._slots = None
        stop = self.stop
        if stop is not None and not self._done.wait(self._timeout if stop.verdict == "finished" else _STUCK_SECONDS):
            # The main thread is stuck in the user's code, and nothing else would end this process.
            leave(self._placement.rank, stop.reason or "the run has finished")
            sys.stderr.flush()
            os._exit({"finished": 0, "restart": 1, "failed": NO_RESTART}[stop.verdict])

    def _join(self) -> Link | None:
        # A cut may be mended, and a worker that waits for that costs nothing.
        call = Call(Meeting.join(self._venue, max(600.0, 10 * self._timeout)), self._call_name)
        token = uuid.uuid4().hex
        try:
            device = device_for(call.meeting.own_address)
        except RuntimeError as error:
            introduce(call, self._placement, error=(reason := f"it cannot listen (check GLOO_SOCKET_IFNAME): {error}"))
            self._halt(Stop("failed", reason))
            return None
        introduce(call, self._placement, token=token, address=call.meeting.master_address, near=_is_near(call.meeting))
        if not call.wait(f"answer/{token}", lambda: call.is_over() or self._done.is_set()):
            self._halt(Stop("finished"))
        elif (refusal := call.read(f"answer/{token}")) is not None:
            self._halt(Stop("failed", f"turned away: {refusal}"))
        else:
            self._link = Link(call.link_store(token), device, is_master=False)
            return self._link
        return None

    def _receive_all(self, link: Link | None) -> None:
        silence = max(self._timeout, _SHORTEST_SILENCE)
        while link is not None:
            message = link.receive(silence)
            if isinstance(message, Welcome):
                self.welcome = message
            elif isinstance(message, Offer):
                self._attach(message)
            elif isinstance(message, Waiting):
                self.mailbox.expire()
            elif isinstance(message, Weights):
                # First, so that whoever is copying the old weights finds their order stale afterwards.
                self.mailbox.expire()
                if self.weights is None:
                    self.weights = host_buffer(message.size, self._device)
                link.receive_into(self.weights, silence + message.size / _SLOWEST_LINK)
            elif isinstance(message, Order):
                self._keep(message.changes)
                self.mailbox.put(message)
            elif isinstance(message, Stop):
                self._keep(message.changes)
                self._halt(message)

    def _attach(self, offer: Offer) -> None:
        board, slots = sharing.attach(offer.board), sharing.attach(offer.slots)
        if board is not None and slots is not None:
            self.board, self._slots = self.board or sharing.Board(board), sharing.Slots(slots)
            self._outgoing.put((Attached(), None))

    def _keep(self, changes: tuple[Change, ...]) -> None:
        for change in changes:
            self.changes.add(change)

    def _halt(self, stop: Stop) -> None:
        self.stop = stop
        self.mailbox.expire()

    def _send_all(self) -> None:
        while (item := self._outgoing.get()) is not None:
            message, lease = item
            link, slots, held = self._link, self._slots, [] if lease is None else [lease]
            if link is not self._link:
                link = None  # it has closed meanwhile, and the slots may be its successor's
            try:
                if link is not None and isinstance(message, Submission):
                    self._submit(link, slots, message, held)
                elif link is not None and (slots is not None or not isinstance(message, Attached)):
                    link.send(message)
            except LinkClosed:
                pass  # the receiving thread joins again
            except Exception as error:
                self._halt(Stop("restart", f"it could not send: {error!r}"))
            finally:
                for each in held:
                    each.release()
                if lease is not None:
                    self._sending_payload.release()

    def _submit(self, link: Link, slots: sharing.Slots | None, submission: Submission, held: list[Lease]) -> None:
        """Send the payload in `held`. The caller releases what is in that list afterwards."""
        (computed,) = held
        if computed.pool is not slots:
            size = computed.flat.numel()
            staged = (slots and slots.lease(size)) or (None if computed.flat.is_cpu else self._staging.lease(size))
            if staged is not None:
                held.append(staged)
                staged.flat.copy_(computed.flat)
        if slots is not None and held[-1].pool is slots:
            link.send(dataclasses.replace(submission, slot=slots.slot_of(held.pop().flat)))  # the master frees it
        else:
            link.send(submission, held[-1].flat)
