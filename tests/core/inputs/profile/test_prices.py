"""Tables of prices by time."""

from varplan.core.inputs.profile.prices import read_prices


def test_times_alone_are_said_to_lack_a_price(refusal):
    times = "time\n2024-03-12 00:00\n2024-03-12 01:00\n"
    assert "there is no price" in refusal(lambda path: read_prices(path, None, None), times)
