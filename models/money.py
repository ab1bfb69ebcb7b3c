"""An amount of money in a sentence."""


def in_money(amount: float, currency: str) -> str:
    """A sign such as $ goes before the figure, and a code such as EUR after it."""
    figure = f"{amount:z,.0f}"
    return f"{figure} {currency}" if currency[-1:].isalpha() else f"{currency}{figure}"
