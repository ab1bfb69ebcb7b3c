"""How well the allocated loads reproduce what the meter measured."""

from varplan.models.bank import Record


class AllocationReport(Record):
    meter: str
