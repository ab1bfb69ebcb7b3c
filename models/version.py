"""The version of the installed package."""

from importlib.metadata import version


def varplan_version() -> str:
    return version("varplan")
