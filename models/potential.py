"""How much there was to gain."""

from varplan.models.bank import Record


class Potential(Record):
    """The loss saving of free, continuously adjustable vars at every candidate. An estimate."""

    annual_loss_saving_kwh: float
    annual_loss_saving: float
    plan_share_pct: float | None
