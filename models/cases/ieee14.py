"""The IEEE 14-bus test case: part of the American Electric Power system in 1962.

The numbers are those of the University of Washington's Power Systems Test Case Archive
(https://labs.ece.uw.edu/pstca/), on a base of 100 MVA. The case gives no kV and no ratings.
"""

from varplan.models.network import Bus, BusKind, Generator, Network, NetworkBranch

IEEE14 = Network(
    name="ieee14",
    title="IEEE 14-bus case, from the University of Washington Power Systems Test Case Archive",
    base_mva=100.0,
    buses=(
        # number, kind, load MW, load Mvar
        Bus(1, BusKind.SLACK),
        Bus(2, BusKind.PV, 21.7, 12.7),
        Bus(3, BusKind.PV, 94.2, 19.0),
        Bus(4, BusKind.PQ, 47.8, -3.9),
        Bus(5, BusKind.PQ, 7.6, 1.6),
        Bus(6, BusKind.PV, 11.2, 7.5),
        Bus(7, BusKind.PQ),
        Bus(8, BusKind.PV),
        Bus(9, BusKind.PQ, 29.5, 16.6, shunt_mvar=19.0),
        Bus(10, BusKind.PQ, 9.0, 5.8),
        Bus(11, BusKind.PQ, 3.5, 1.8),
        Bus(12, BusKind.PQ, 6.1, 1.6),
        Bus(13, BusKind.PQ, 13.5, 5.8),
        Bus(14, BusKind.PQ, 14.9, 5.0),
    ),
    generators=(
        # bus, MW, Mvar, voltage held
        Generator(1, 232.4, -16.9, 1.06),
        Generator(2, 40.0, 42.4, 1.045, limits_mvar=(-40.0, 50.0)),
        Generator(3, 0.0, 23.4, 1.01, limits_mvar=(0.0, 40.0)),
        Generator(6, 0.0, 12.2, 1.07, limits_mvar=(-6.0, 24.0)),
        Generator(8, 0.0, 17.4, 1.09, limits_mvar=(-6.0, 24.0)),
    ),
    branches=(
        # from, to, r, x, b
        NetworkBranch(1, 2, 0.01938, 0.05917, 0.0528),
        NetworkBranch(1, 5, 0.05403, 0.22304, 0.0492),
        NetworkBranch(2, 3, 0.04699, 0.19797, 0.0438),
        NetworkBranch(2, 4, 0.05811, 0.17632, 0.0340),
        NetworkBranch(2, 5, 0.05695, 0.17388, 0.0346),
        NetworkBranch(3, 4, 0.06701, 0.17103, 0.0128),
        NetworkBranch(4, 5, 0.01335, 0.04211),
        NetworkBranch(4, 7, 0.0, 0.20912, tap_pu=0.978),
        NetworkBranch(4, 9, 0.0, 0.55618, tap_pu=0.969),
        NetworkBranch(5, 6, 0.0, 0.25202, tap_pu=0.932),
        NetworkBranch(6, 11, 0.09498, 0.19890),
        NetworkBranch(6, 12, 0.12291, 0.25581),
        NetworkBranch(6, 13, 0.06615, 0.13027),
        NetworkBranch(7, 8, 0.0, 0.17615),
        NetworkBranch(7, 9, 0.0, 0.11001),
        NetworkBranch(9, 10, 0.03181, 0.08450),
        NetworkBranch(9, 14, 0.12711, 0.27038),
        NetworkBranch(10, 11, 0.08205, 0.19207),
        NetworkBranch(12, 13, 0.22092, 0.19988),
        NetworkBranch(13, 14, 0.17093, 0.34802),
    ),
)
