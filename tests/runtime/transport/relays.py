"""Makes ranks on loopback pass for hosts."""

import math

from lightning_hetgc.runtime.protocol.messages import Submission
from lightning_hetgc.runtime.protocol.relaying import Fetch, Gather, Pull
from lightning_hetgc.runtime.schedule.routing import hosts, router, teams, watch
from lightning_hetgc.runtime.schedule.routing.shapes import Route
from lightning_hetgc.runtime.tensors.spans import size_of
from lightning_hetgc.runtime.transport import admission, links
from tests.support import NEVER, Journal


def prepare(monkeypatch):
    """Returns the function that sets the route. Every message with bulk is journalled."""

    def send(link, message, *buffers, real=links.Link.send):
        if isinstance(message, Fetch):
            Journal().add(kind="Fetch", source=message.source)
        elif isinstance(message, Pull):
            Journal("pulled").add(kind=message.key[0], size=size_of(message.spans))
        elif isinstance(message, Gather) or (isinstance(message, Submission) and buffers):
            Journal().add(kind=type(message).__name__, sources=len(getattr(message, "sources", ())))
        real(link, message, *buffers)

    def choose(shape="chain", per_host=1, watched=False):
        def introduce(call, placement, real=admission.introduce, **more):
            real(call, placement, **{**more, "near": False, "host": placement.rank // per_host})

        monkeypatch.setattr(admission, "introduce", introduce)
        monkeypatch.setattr(router, "best_route", lambda *_: Route(shape, 0.0, 64))
        if not watched:
            monkeypatch.setattr(watch, "_BETWEEN_POLLS", NEVER)

    note = hosts.Hosts._note
    monkeypatch.setattr(hosts.Hosts, "_note", lambda self, host, rate, now: note(self, host, 1e6, now))
    monkeypatch.setattr(hosts, "_LAST_PROBE", 0)
    monkeypatch.setattr(hosts, "_PROBE_PATIENCE", math.inf)
    monkeypatch.setattr(router, "_SMALLEST_MEASURED", 0)
    monkeypatch.setattr(teams, "choose", lambda *_: teams.Team())
    monkeypatch.setattr(links.Link, "send", send)
    return choose
