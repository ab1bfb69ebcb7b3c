"""Fill the Jinja templates of the folder beside this file."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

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
    )
    return environment


def render(template: str, /, **context: object) -> str:
    """Every value is escaped, unless it is a `Markup`."""
    text = _environment().get_template(template).render(context)
    # A file name that the system could not decode holds surrogates, which UTF-8 cannot store.
    return text.encode("utf-8", "replace").decode("utf-8")
