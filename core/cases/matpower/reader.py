"""Read a MATPOWER case file."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from varplan.core.cases.bus_branch.checks import check
from varplan.core.cases.bus_branch.topology import bus_list
from varplan.core.cases.matpower.interpreter import INDEX_FUNCTIONS, Workspace, run
from varplan.models.errors import suggestion
from varplan.models.network import Bus, BusKind, Generator, Network, NetworkBranch

_COLUMNS = {
    "bus": list(INDEX_FUNCTIONS["idx_bus"])[4:14],
    "gen": list(INDEX_FUNCTIONS["idx_gen"])[:8],
    "branch": list(INDEX_FUNCTIONS["idx_brch"])[:11],
}
# A power flow needs neither, so a table may end before them.
_OPTIONAL = {"bus": ["ZONE", "VMAX", "VMIN"]}
# Per unit. It stands for an upper limit that no voltage reaches, such as Inf.
_NO_UPPER_LIMIT = 2.0
_WHOLE = ("BUS_I", "BUS_TYPE", "GEN_BUS", "GEN_STATUS", "F_BUS", "T_BUS", "BR_STATUS")
_NEEDED = ("baseMVA", *_COLUMNS)
# Labels, and the data of optimal power flow: none of them enters a power flow.
_HARMLESS = {
    "version", "name", "title", "description", "comment", "notes", "source", "date",
    "bus_name", "branch_name", "gen_name", "gentype", "genfuel", "gencost", "dclinecost",
    "area", "areas", "reserves", "if", "softlims",
    "A", "l", "u", "N", "H", "Cw", "fparm", "z0", "zl", "zu",
}  # fmt: skip


def parse_matpower(text: str, path: Path) -> Network:
    """The network in `text`, or an InputError with all of its problems. `path` only names it."""
    workspace = run(text, path)
    # Version 1 of the format returns the tables one by one, not as the fields of a struct.
    outputs = workspace.outputs or ["mpc"]
    prefix = f"{outputs[0]}." if len(outputs) == 1 else ""
    problems = [*workspace.problems, *_field_problems(workspace, prefix, path)]

    def rows(table: str) -> Iterator[tuple[int, dict[str, float]]]:
        return _rows(workspace, prefix, table, path, problems)

    listed = workspace.variables.get(f"{prefix}bus_name")
    names = [str(name) for name in listed] if isinstance(listed, tuple) else []
    bus_rows = list(rows("bus"))
    buses = [
        Bus(
            int(row["BUS_I"]),
            BusKind(int(row["BUS_TYPE"])),
            row["PD"],
            row["QD"],
            shunt_mw=row["GS"],
            shunt_mvar=row["BS"],
            base_kv=row["BASE_KV"],
            angle_deg=row["VA"],
            name=" ".join(names[index].split()) if index < len(names) else "",
            line=line,
            limits_pu=_voltage_limits(row),
        )
        for index, (line, row) in enumerate(bus_rows)
    ]
    unusable = [
        int(row["BUS_I"]) for _, row in bus_rows if row.get("VMIN") and not _voltage_limits(row)
    ]
    warnings = []
    if unusable:
        warnings.append(
            f"{path}, {bus_list(unusable)}: VMIN and VMAX are not a range of per-unit voltages,"
            " and are left out."
        )
    generators = [
        Generator(
            int(row["GEN_BUS"]),
            output_mw=row["PG"],
            output_mvar=row["QG"],
            setpoint_pu=row["VG"],
            in_service=row["GEN_STATUS"] > 0,
            line=line,
            limits_mvar=(row["QMIN"], row["QMAX"]),
        )
        for line, row in rows("gen")
    ]
    branches = [
        NetworkBranch(
            int(row["F_BUS"]),
            int(row["T_BUS"]),
            row["BR_R"],
            row["BR_X"],
            row["BR_B"],
            tap_pu=row["TAP"],
            shift_deg=row["SHIFT"],
            rating_mva=0.0 if row["RATE_A"] == math.inf else row["RATE_A"],
            in_service=row["BR_STATUS"] > 0,
            line=line,
        )
        for line, row in rows("branch")
    ]
    base = workspace.variables.get(f"{prefix}baseMVA")
    if isinstance(base, np.ndarray) and base.size == 1:
        base_mva = float(base.item())
    else:
        base_mva = 100.0
        if base is not None:
            problems.append(f"{path}: {prefix}baseMVA is not one number. Give one, such as 100.")
    network = Network(
        path.stem,
        base_mva,
        tuple(buses),
        tuple(generators),
        tuple(branches),
        file=str(path),
        warnings=tuple(warnings),
    )
    return check(network, problems)


def _voltage_limits(row: dict[str, float]) -> tuple[float, float] | None:
    """None where the columns are missing, zero or no range."""
    low, high = row.get("VMIN", math.nan), min(row.get("VMAX", math.nan), _NO_UPPER_LIMIT)
    return (low, high) if 0 <= low <= high and high > 0 else None


def _field_problems(workspace: Workspace, prefix: str, path: Path) -> Iterator[str]:
    assigned = {*workspace.variables, *workspace.failed}
    missing = [prefix + name for name in _NEEDED if prefix + name not in assigned]
    if missing:
        yield f"{path} does not set {', '.join(missing)}. Check that it is a whole MATPOWER case."
    for name, value in workspace.variables.items():
        field = name.removeprefix(prefix).split(".")[0]
        if not prefix or not name.startswith(prefix) or field in (*_NEEDED, *_HARMLESS):
            continue
        # Text cannot change a power flow, and neither can an empty table.
        if isinstance(value, np.ndarray) and value.size:
            what = "DC lines" if field == "dcline" else "data"
            hint = "" if field == "dcline" else suggestion(field, _NEEDED)
            yield (
                f"{path}, line {workspace.lines.get(name, 1)}: {name} holds {what} that varplan"
                f" cannot translate. Remove it, if the power flow does not depend on it.{hint}"
            )


def _rows(
    workspace: Workspace, prefix: str, table: str, path: Path, problems: list[str]
) -> Iterator[tuple[int, dict[str, float]]]:
    """Each usable row of a table, by MATPOWER's column names, with its line."""
    name, columns = prefix + table, _COLUMNS[table]
    matrix = workspace.variables.get(name)
    if matrix is None or (isinstance(matrix, np.ndarray) and not matrix.size):
        return
    start = workspace.lines.get(name, 1)
    if not isinstance(matrix, np.ndarray) or matrix.shape[1] < len(columns):
        problems.append(
            f"{path}, line {start}: {name} is not a table of at least {len(columns)} columns."
            f" Give {', '.join(columns)}."
        )
        return
    lines = workspace.row_lines.get(name, [])
    if len(lines) != len(matrix):
        lines = [start] * len(matrix)
    for line, numbers in zip(lines, matrix.astype(float).tolist(), strict=True):
        row = dict(zip([*columns, *_OPTIONAL.get(table, ())], numbers, strict=False))
        faults = [
            f"{column} = {row[column]:g}. Give a whole number."
            for column in _WHOLE
            if column in row and not (row[column].is_integer() and abs(row[column]) < 1e15)
        ]
        if not faults and row.get("BUS_TYPE", 1) not in (1, 2, 3, 4):
            faults.append(
                f"BUS_TYPE = {row['BUS_TYPE']:g}. Use 1 for PQ, 2 for PV, 3 for the slack or 4"
                " for an isolated bus."
            )
        problems.extend(f"{path}, line {line}: a row of {name} has {fault}" for fault in faults)
        if not faults:
            yield line, row
