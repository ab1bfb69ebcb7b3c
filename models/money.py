"""An amount of money in words."""


def in_money(amount: float, currency: str, signed: bool = False, space: str = " ") -> str:
    """A sign such as $ goes before the figure, and a code such as EUR after it and `space`."""
    digits = f"{abs(amount):,.{2 if 0.005 <= abs(amount) < 10 else 0}f}"
    sign = "" if digits == "0" else "-" if amount < 0 else "+" * signed
    if len(currency) > 3 or currency[-1:].isalnum():
        return f"{sign}{digits}{space}{currency}"
    return f"{sign}{currency}{digits}"
