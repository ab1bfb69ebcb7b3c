"""The `varplan` command.

Each command imports the work that it does only when it runs, so that --help answers at once.
"""

import functools
import io
import os
import sys
from collections.abc import Callable
from inspect import Parameter, signature
from typing import Annotated, Any

import typer

from varplan.cli.compare import compare
from varplan.cli.confirm import confirm
from varplan.cli.evaluate import evaluate
from varplan.cli.experiment import experiment
from varplan.cli.failures import guarded, report
from varplan.cli.fleet import fleet
from varplan.cli.inspect import inspect
from varplan.cli.optimize import MORE_OPTIONS, optimize, plan
from varplan.cli.rerun import rerun
from varplan.cli.translate import translate

app = typer.Typer(
    name="varplan",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"varplan {version('varplan')}")
        raise typer.Exit


def _show_log(context: typer.Context, asked: bool) -> None:
    if asked and not context.meta.get("varplan.verbose"):
        from varplan.cli.console import shown_log

        context.meta["varplan.verbose"] = True
        context.with_resource(shown_log())


VerboseOption = Annotated[
    bool,
    typer.Option("--verbose", "-v", callback=_show_log, help="Tell what is solved, and why."),
]


def _register(command: Callable[..., None], epilog: str | None = None) -> None:
    """With its failures reported, and with -v, which may stand before or after its name."""

    @functools.wraps(command)
    def with_verbose(verbose: bool, **given: Any) -> None:
        command(**given)

    own = signature(command)
    flag = Parameter("verbose", Parameter.KEYWORD_ONLY, default=False, annotation=VerboseOption)
    with_verbose.__signature__ = own.replace(parameters=[*own.parameters.values(), flag])  # type: ignore[attr-defined]
    with_verbose.__annotations__ = {**command.__annotations__, "verbose": VerboseOption}
    app.command(epilog=epilog)(guarded(with_verbose))


@app.callback()
def varplan(
    verbose: VerboseOption = False,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Where to put capacitor banks, how large, and how to switch them, checked in OpenDSS.

    Examples:

    \b
    varplan plan Master.dss --out plan
    varplan plan demo
    varplan optimize ieee14 --preset classic
    """


_register(plan, MORE_OPTIONS)
for command in (inspect, optimize, evaluate, compare, translate, rerun, confirm, experiment, fleet):
    _register(command)


def run() -> None:
    # The algebra here is small: more threads only fight the engine processes for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows would write a file or a pipe in a legacy code page, and garble accents.
            is_ours = not stream.isatty() and not os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding="utf-8" if is_ours else None, errors="backslashreplace")
    try:
        # On Windows, Click would match a bus pattern such as sub* against the files at hand.
        app(prog_name="varplan", windows_expand_args=False)
    except (Exception, KeyboardInterrupt) as error:
        sys.exit(report(error))
