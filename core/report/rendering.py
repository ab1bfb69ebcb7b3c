"""Fill the Jinja templates of the folder beside this file."""

import base64
import hashlib
import re
from functools import cache
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from varplan.core.report import notation

_HEADING = re.compile(r'<section id="(\w+)"[^>]*>\s*(?:<article[^>]*>\s*)?<h[23]>([^<]*)')


def _with_contents(page: Markup) -> Markup:
    """Fill its empty <nav> with a link to each section that has a heading."""
    titles = dict(_HEADING.findall(page))
    titles |= {name: name.capitalize() for name in titles.keys() & {"orders", "warnings"}}
    links = "".join(f'<a href="#{name}">{title}</a>' for name, title in titles.items())
    return Markup(str(page).replace("></nav>", f">{links}</nav>", 1))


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
        with_contents=_with_contents,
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
