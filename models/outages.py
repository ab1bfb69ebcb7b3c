"""What the loss of a bank does to the finished plan."""

from varplan.models.bank import Record


class BankOutage(Record):
    """The service nodes over the year, estimated seasons included, with one bank out of service."""

    element: str
    """With its class. Empty, as is `bus`, for the case with every bank in service."""
    bus: str
    service_vmin_pu: float | None = None
    """This and the next two are None if the circuit does not then solve."""
    service_vmax_pu: float | None = None
    service_violations: int | None = None
    estimated: bool = False
    """Solved on the representative days, not at every step."""
