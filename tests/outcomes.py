"""Real outcomes for the report's tests, each planned once, and ways to read their pages."""

import html
import json
import re
from functools import cache

from support import peak_study
from varplan.core.inputs.loading import load_inputs
from varplan.core.runs.planner import Planner

THREE_MODES = ["mill:900:semi-automatic", "dairy:300:automatic", "market:150:fixed"]


def outcome_of(case, **settings):
    return _planned(str(case), json.dumps(settings, sort_keys=True))


@cache
def _planned(case, settings):
    with Planner(load_inputs(peak_study(case, json.loads(settings)))) as planner:
        return planner.run()


def judged_day():
    return outcome_of("demo", horizon="daily", banks=THREE_MODES)


def searched_snapshot():
    return outcome_of("demo", max_banks=3, candidates=["market", "mill", "dairy"])


def sagging_day():
    """Limits so tight that one bank cures some nodes, leaves others, and pushes some too high."""
    return outcome_of("demo", horizon="daily", banks=["mill:900"], vmin=1.0, vmax=1.036)


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", markup)).split())


def section(page, name):
    found = re.search(rf'<section id="{name}".*?</section>', page, re.DOTALL)
    return found and found[0]


def rows(markup):
    cells = [re.findall(r"<t[hd].*?</t[hd]>", row, re.DOTALL) for row in markup.split("<tr")[1:]]
    return {text_of(row[0]): [text_of(cell) for cell in row[1:]] for row in cells}
