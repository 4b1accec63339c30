"""When the weights go out in turns, on a simulated clock."""

import pytest

from lightning_hetgc.runtime.transport.pacing import Pacer


class Network:
    """A copy takes `alone` seconds with the link to itself, and the master's link carries `width` at that speed."""

    def __init__(self, alone, width):
        self.alone, self.width, self.now, self.step = alone, width, 0.0, 0
        self.pacer = Pacer(lambda: self.now, longest_wait=30)

    def book(self):
        self.step += 1
        return [self.pacer.book(self.step) for _ in range(4)]

    def send(self):
        """Send one step's weights, and return whether they went in turns."""
        turns = self.book()
        paced = not turns[1].wait(0)
        for position, turn in enumerate(turns):
            start = self.now + paced * position * self.alone
            turn.sent = start, start + self.alone * (1 if paced else max(1, len(turns) / self.width))
        self.now += 100
        return paced


def test_copies_that_share_the_masters_link_go_in_turns_from_the_second_step():
    network = Network(alone=1, width=1)
    assert [network.send() for _ in range(400)] == [False] + [True] * 399


@pytest.mark.parametrize("width", [2, 4])
def test_a_master_with_a_wider_link_tries_turns_only_now_and_then(width):
    network = Network(alone=1, width=width)
    paced = [network.send() for _ in range(1500)]
    assert 0 < sum(paced[500:]) <= 10


def test_turns_that_were_disturbed_at_first_are_soon_tried_again():
    network = Network(alone=1, width=1)
    network.send()
    network.alone = 3
    assert [network.send() for _ in range(4)] == [True, True, True, False]
    network.alone = 1
    assert all([network.send() for _ in range(100)][10:])


@pytest.mark.parametrize(("stall", "steps"), [(4, 510), (1000, 5)])
def test_turns_that_were_chosen_after_a_stall_of_every_link_are_given_up(stall, steps):
    network = Network(alone=stall, width=4)
    network.send()
    network.alone = 1
    paced = [network.send() for _ in range(steps)]
    assert paced[0]
    assert not all(paced)


def test_no_worker_waits_for_its_turn_until_it_times_out():
    network = Network(alone=1000, width=1)
    network.send()
    turns = network.book()
    network.now += 30
    assert all(turn.wait(0) for turn in turns)


def test_small_weights_never_wait():
    network = Network(alone=0.001, width=1)
    assert not any(network.send() for _ in range(10))


def test_a_turn_comes_when_the_one_before_ends_or_overruns():
    network = Network(alone=1, width=1)
    network.send()
    turns = network.book()
    assert [turn.wait(0) for turn in turns] == [True, False, False, False]
    turns[0].end()
    assert [turn.wait(0) for turn in turns] == [True, True, False, False]
    network.now += 2.6  # the second worker is frozen
    assert [turn.wait(0) for turn in turns] == [True, True, True, False]
    turns[3].end()  # its step is over
    assert turns[3].wait(0)
