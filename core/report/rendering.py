"""Fill the Jinja templates of the folder beside this file."""

import base64
import hashlib
from functools import cache
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from varplan.core.report import notation


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("varplan.core.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        number=notation.number,
        exact=notation.exact,
        money=notation.money,
        counted=notation.counted,
        hours=notation.hours,
    )
    return environment


@cache
def script(name: str) -> tuple[Markup, str]:
    """A script of the templates' folder, and the hash by which a page allows it and no other."""
    text = (resources.files("varplan.core.report") / "templates" / name).read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(text.encode("utf-8")).digest()).decode("ascii")
    return Markup(text), f"sha256-{digest}"


def render(template: str, /, **context: object) -> str:
    """Every value is escaped, unless it is a `Markup`."""
    text = _environment().get_template(template).render(context)
    # A file name that the system could not decode holds surrogates, which UTF-8 cannot store.
    return text.encode("utf-8", "replace").decode("utf-8")
