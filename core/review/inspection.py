"""Describe a base case."""

from varplan.core.feeder.horizon import shaped_horizons
from varplan.core.planning.evaluator import Evaluator
from varplan.core.review.check_context import CheckContext
from varplan.core.review.equipment import bank_reports, regulator_reports
from varplan.core.review.harmonics import with_distortion
from varplan.core.review.metrics import figures_of
from varplan.core.review.model_faults import model_faults
from varplan.core.review.warnings import base_warnings, limit_warnings, voltage_limits
from varplan.models.result import Inspection


def inspection_of(evaluator: Evaluator) -> Inspection:
    problem = evaluator.problem
    feeder, circuit = problem.feeder, problem.feeder.circuit
    base = with_distortion(figures_of(evaluator), CheckContext.without_plan(evaluator))
    return Inspection(
        case=feeder.case.name,
        horizon=problem.horizon.description,
        base=base,
        buses=len(circuit.bus_names),
        nodes=len(circuit.node_bus) - 1,
        loads=len(circuit.loads),
        load_kw=sum(load.kw for load in circuit.loads),
        load_kvar=sum(load.kvar for load in circuit.loads),
        regulators=len(circuit.regulated),
        meshed=feeder.topology.meshed,
        shapes=shaped_horizons(circuit),
        existing_banks=tuple(
            {
                "name": bank.element,
                "bus": feeder.bus_name(bank.bus),
                "kvar": bank.kvar,
                "switched": bool(bank.controls),
            }
            for bank in circuit.banks
        ),
        candidates=tuple(
            {
                "bus": site.label,
                "kv": site.kv,
                "connection": "delta" if site.delta else "wye",
                "phases": 3 if len(site.nodes) == 3 else 1,
            }
            for site in problem.space.candidates
        ),
        sizes_kvar=problem.space.sizes,
        warnings=(*limit_warnings(problem, base, None), *base_warnings(problem)),
        voltage_limits=voltage_limits(problem),
        model_faults=model_faults(problem),
        bank_reports=tuple(bank_reports(evaluator, None)),
        regulator_reports=tuple(regulator_reports(problem, None)),
        profile=problem.horizon.profile.reading if problem.horizon.profile else "",
        bad_readings=problem.horizon.profile.bad_readings if problem.horizon.profile else (),
        allocation=problem.allocation.report if problem.allocation else None,
        open_ties=circuit.open_ties,
    )
