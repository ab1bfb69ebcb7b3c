"""violations.csv against a day that plain OpenDSS solves step by step."""

import csv
import io

import numpy as np
import pytest

from feeders import SHAPED, chain, loaded, plan, saved, solved, wye_banks
from varplan.core.report.tables import run_tables
from varplan.core.review.violations import check_status
from varplan.models.result import Check

VMIN, VMAX, BANKS = 0.985, 1.022, {"b5": 1500}
RATINGS_A = {"l1": 125, "l2": 115, "l5": 55}


def plain_day(master, *commands):
    """By element and step: node voltages in pu, and the rated lines' loading in percent."""
    dss = loaded(master, *commands, "Set mode=daily number=1 stepsize=1h")
    steps = []
    for _ in range(24):
        step = dict(zip(dss.Circuit.AllNodeNames(), solved(dss).volts, strict=True))
        for line, rating in RATINGS_A.items():
            dss.Circuit.SetActiveElement(f"Line.{line}")
            step[f"Line.{line}"] = 100 * max(dss.CktElement.CurrentsMagAng()[:6:2]) / rating
        steps.append(step)
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def test_every_violation_has_its_status_worst_value_hour_and_duration(tmp_path):
    ratings = "".join(f"Edit Line.{line} normamps={amps}\n" for line, amps in RATINGS_A.items())
    master = saved(tmp_path, chain(more=SHAPED + ratings))
    outcome = plan(master, horizon="daily", banks=["b5:1500"], vmin=VMIN, vmax=VMAX)
    table = csv.DictReader(io.StringIO(run_tables(outcome)["violations.csv"].decode()))
    rows = {(row["kind"], row["element"]): row for row in table if row["kind"] != "check"}
    days = {"base": plain_day(master), "plan": plain_day(master, *wye_banks(BANKS))}
    expected = {}
    for name in days["base"]:
        kinds = [("low voltage", -1, VMIN), ("high voltage", 1, VMAX)]
        for kind, sign, limit in [("overload", 1, 100)] if name.startswith("Line") else kinds:
            beyond = {side: sign * (day[name] - limit) for side, day in days.items()}
            before, after = (values.max() for values in beyond.values())
            if max(before, after) <= 0:
                continue
            worse = "worsened" if after > before else "existing"
            expected[kind, name] = "cured" if after <= 0 else "caused" if before <= 0 else worse
            for side, values in beyond.items():
                row, worst = rows[kind, name], days[side][name][values.argmax()]
                assert float(row[f"{side}_worst"]) == pytest.approx(worst, rel=1e-5)
                assert float(row[f"{side}_hour"]) == values.argmax() + 1
                assert float(row[f"{side}_duration_h"]) == (values > 0).sum()
    assert {key: row["status"] for key, row in rows.items()} == expected
    assert set(expected.values()) == {"caused", "worsened", "existing", "cured"}
    assert outcome.violations[0].status == "caused"
    assert rows["overload", "Line.l5"]["bus"] == "b5"


@pytest.mark.parametrize(
    ("today", "value", "passed", "status"),
    [
        (None, 0.5, True, None),
        (None, 0.1, False, "caused"),
        (0.2, 0.1, False, "worsened"),
        (0.2, 0.2, True, "existing"),
        (0.2, 0.5, True, "cured"),
        (0.2, None, True, "cured"),
    ],
)
def test_a_resonance_that_the_feeder_has_today_is_not_the_plans_fault(today, value, passed, status):
    fixed = {"name": "resonance", "enforced": True, "limit": 0.3, "unit": "", "message": ""}
    check = Check(**fixed, passed=passed, value=value, fails_today=bool(today), value_today=today)
    assert check_status(check) == status
