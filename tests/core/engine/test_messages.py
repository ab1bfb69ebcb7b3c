import pickle
from fractions import Fraction
from random import Random

from varplan.core.engine.messages import Receiver, Sender

LASTING = (Fraction,)


def test_a_large_part_is_sent_once():
    sender, receiver = Sender(), Receiver()
    model, origins, circuit = Random(1).randbytes(50_000), tuple(range(5000)), Fraction(7**9000)
    sizes, received = [], []
    for plan in range(30):
        request = {"model": bytes(bytearray(model)), "rest": [origins, circuit, plan]}
        sent = pickle.dumps(sender.pack(request, LASTING))
        sizes.append(len(sent))
        received.append(receiver.unpack(pickle.loads(sent)))
        assert received[-1] == request
    assert sizes[0] > 60_000
    assert max(sizes[1:]) < 300
    assert received[0]["model"] is received[-1]["model"]


def test_parts_that_come_and_go_arrive_right_and_do_not_pile_up():
    sender, receiver, random = Sender(), Receiver(), Random(2)
    files = [random.randbytes(2000) for _ in range(40)]
    held = set()
    for _ in range(300):
        # A new Fraction often takes the address of one that was freed.
        request = [*random.sample(files, 2), Fraction(random.randrange(10**6))]
        message = sender.pack(request, LASTING if random.random() < 0.8 else ())
        assert receiver.unpack(message) == request
        held = (held | set(message.new_parts)) - set(message.dropped_parts)
        assert len(held) <= 24
