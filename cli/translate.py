"""varplan translate"""

from pathlib import Path
from typing import Annotated

import typer

from varplan.cli.options import CaseArgument, folder_option
from varplan.models.case import MASTER


def translate(
    case: CaseArgument,
    out: Annotated[Path, folder_option("The folder to write.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files of the same names.")
    ] = False,
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The code page of files that are not Unicode."),
    ] = None,
    generator_limits: Annotated[
        str | None,
        typer.Option(metavar="hold|ignore", help="The generators' reactive limits. Default: hold."),
    ] = None,
) -> None:
    """Write a case as plain OpenDSS: DIR/master.dss and the scripts that it includes.

    Examples:

    \b
    varplan translate ieee14 --out ieee14-dss
    varplan translate case69.m --out case69-dss
    """
    from varplan.cli.console import say, warn
    from varplan.core.inputs.study.reader import make_study
    from varplan.core.runs.translation import write_scripts

    settings = {"encoding": encoding, "generator_limits": generator_limits}
    study = make_study(case, {name: value for name, value in settings.items() if value})
    out, written = write_scripts(study, out, overwrite)
    warn(written.warnings)
    for name in sorted(written.files, key=lambda name: name != MASTER):
        say(str(out / name))
