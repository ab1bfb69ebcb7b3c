"""A kind of action that varplan does not have, defined here whole: a shunt reactor."""

import pytest

from feeders import chain, exported, loaded, plan, saved, solved
from varplan.core.planning.actions.action import Action, Device, Words
from varplan.core.planning.devices import DEVICE_KINDS
from varplan.core.report.map.marks import action_pins
from varplan.core.report.page import render_report
from varplan.core.report.recommendation import headline
from varplan.core.runs.plans import parse_plan
from varplan.models.actions import SYNTAX, ActionSpec, SettingChange, Syntax
from varplan.models.errors import InputError
from varplan.models.result import Result

SIZES = range(10, 2010, 10)
STUDY = {"max_banks": 0, "limits": "off"}


class AddReactor(Action):
    kind = "reactor"
    words = Words("Fit a reactor", "Reactor on", "fit", "fits", "reactor")

    def __init__(self, pad, kvar):
        super().__init__(pad.number, kvar)
        self.name, self.site, self.kvar = pad.names[0], pad.unit_sites[0], kvar
        self.installed_cost, self.annual_cost = kvar, kvar / 100
        self.fixed_kvar = ((((self.site, 1.0),), -kvar),)

    @property
    def bus(self):
        return self.site.bus

    def elements(self, bank):
        return (self.name,)

    def dss_lines(self, scripts, bank):
        return [f"New {self.name} bus1={self.site.name} kv={self.site.kv} kvar={self.kvar:g}"]

    def spec(self, bank, *, exact=False):
        return ActionSpec(kind=self.kind, element=self.name, kvar=self.kvar)

    def summary(self, bank, place):
        return f"Fit a reactor of {self.kvar:g} kvar at bus {place}."

    def settings(self, bank):
        return [SettingChange(element="", name="Reactor size", old="", new=f"{self.kvar:g}")]


class ReactorPad(Device):
    noun, action_types, is_offered = "pad", (AddReactor,), True

    @classmethod
    def find(cls, scope):
        return [cls(site) for site in scope.finder.named("b3", "pad")]

    def __init__(self, site):
        self.names, self.unit_sites = (f"Reactor.at_{site.name}",), (site,)

    def actions(self):
        return [AddReactor(self, kvar) for kvar in SIZES]

    def stated(self, spec):
        return AddReactor(self, spec.kvar) if spec.kvar in SIZES else "no such size is made."


@pytest.fixture(scope="module", autouse=True)
def _reactors():
    SYNTAX["reactor"] = Syntax("pad", {"kvar"}, {"kvar"})
    DEVICE_KINDS.append(ReactorPad)
    yield
    DEVICE_KINDS.remove(ReactorPad)
    del SYNTAX["reactor"]


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """Its loads lead, as a long cable does."""
    return saved(tmp_path_factory.mktemp("leading"), chain(buses=3, kvar=-450))


@pytest.fixture(scope="module")
def outcome(master):
    return plan(master, **STUDY, objective="losses")


@pytest.fixture(scope="module")
def best_kvar(master):
    line = "New Reactor.r bus1=b3 kv=12.47 kvar={}".format
    return min(SIZES, key=lambda kvar: solved(loaded(master, line(kvar))).loss_kw)


def test_the_search_finds_its_best_size(outcome, best_kvar):
    (action,) = outcome.result.actions
    assert (action.kind, action.spec.kvar, action.cost) == ("reactor", best_kvar, best_kvar)
    assert outcome.result.economics.installed_cost == best_kvar
    assert outcome.result.search.plans < len(SIZES)  # so the model knows what it does


def test_its_export_gives_the_reported_losses(master, outcome, tmp_path):
    script = exported(outcome, tmp_path) / "banks.dss"
    loss_kw = solved(loaded(master, f'Redirect "{script}"')).loss_kw
    assert outcome.result.plan.loss_kw == pytest.approx(loss_kw, rel=1e-5)
    assert loss_kw < 0.7 * outcome.result.base.loss_kw


def test_it_is_named_drawn_and_ordered(outcome):
    assert "1 reactor" in headline(outcome.study, outcome.result)
    assert [pin.label for pin in action_pins(outcome)] == ["#1 Reactor on pad at b3"]
    page = render_report(outcome, "")
    assert all(words in page for words in ("Fit a reactor<", "Reactor size", "Reactor on pad"))


def test_it_is_read_back_from_its_text_and_from_the_result(master, outcome):
    (action,) = Result.model_validate_json(outcome.result.model_dump_json()).actions
    assert parse_plan(str(action.spec)) == [action.spec]
    again = plan(master, banks=[], actions=str(action.spec), limits="off").result
    assert again.plan.loss_kw == pytest.approx(outcome.result.plan.loss_kw)
    with pytest.raises(InputError, match="no such size is made"):
        plan(master, banks=[], actions="reactor:at_b3:kvar=155")
