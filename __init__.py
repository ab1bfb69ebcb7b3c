"""varplan: where to put capacitor banks, how large, and how to switch them.

This is the public API of `varplan.core.api`. It is imported on first use, so that the command
line and the engine's process start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from varplan.core.api import *  # noqa: F403

    __version__: str
else:

    def __getattr__(name):
        if name == "__version__":
            return import_module("varplan.models.version").varplan_version()
        # `from varplan import cli` asks here first, and must not pay for the API.
        if name == "__all__" or not (name.startswith("_") or name in ("cli", "core", "models")):
            api = import_module("varplan.core.api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'varplan' has no attribute '{name}'")

    def __dir__():
        return [*__getattr__("__all__"), "__version__"]
