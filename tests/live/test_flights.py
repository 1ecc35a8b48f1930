from splitter.live.flights import Flights
from splitter.live.send_queue import Packet
from tests.live.packets import data, fec


def test_a_number_that_is_acknowledged_once_does_not_vouch_for_both_data_and_fec():
    flights = Flights()
    packets = [Packet(data(0), 0), Packet(fec(0), 0, rank=1), *(Packet(data(n), 0) for n in range(1, 10))]
    for count, packet in enumerate(packets, 1):
        flights.launch(packet, count * 1332)
    outcome = flights.settle(range(10))
    assert (outcome.lost, outcome.arrived) == (packets[:1], packets[1:])
