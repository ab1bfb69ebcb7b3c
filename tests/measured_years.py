"""A small feeder, a year of its meter's readings, and the ways in which such a year goes wrong."""

from datetime import datetime, timedelta

import numpy as np

FEEDER = """\
New Circuit.f basekv=12.47 pu=1.03 bus1=sub mvasc3=200 mvasc1=180
New Linecode.a nphases=3 r1=0.37 x1=0.42 r0=0.62 x0=1.3 c1=9 c0=4 units=km normamps=340
New Line.head bus1=sub bus2=p1 linecode=a length=1.5 units=km
New Line.l2 bus1=p1 bus2=p2 linecode=a length=1.5 units=km
New Line.l3 bus1=p2 bus2=p3 linecode=a length=1.5 units=km
New Line.l4 bus1=p3 bus2=p4 linecode=a length=1.5 units=km
New Load.town bus1=p2 kv=12.47 kw=1500 pf=0.88 vminpu=0.85
New Load.farms bus1=p3 kv=12.47 kw=800 pf=0.88 vminpu=0.85
New Load.quarry bus1=p4 kv=12.47 kw=1200 pf=0.85 vminpu=0.85
Set voltagebases=[12.47]
Calcvoltagebases
"""
DAY = [0.46, 0.43, 0.41, 0.4, 0.41, 0.45, 0.53, 0.63, 0.71, 0.76, 0.8, 0.84]
DAY += [0.87, 0.9, 0.93, 0.96, 0.99, 1, 0.97, 0.92, 0.84, 0.73, 0.61, 0.52]
SUN = [0] * 5 + [0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1, 1, 0.95, 0.8, 0.6, 0.4, 0.2, 0.05] + [0] * 5
YEAR = np.outer(0.6 + 0.4 * np.exp(-(((np.arange(365) - 195) / 45) ** 2)), DAY).ravel()
PEAK = int(YEAR.argmax())
PEAK_DAY = slice(195 * 24, 196 * 24)
KW, KVAR = 3600 * YEAR, 2050 * YEAR


def shape(name, values):
    return f"New Loadshape.{name} npts={len(values)} interval=1 mult={list(values)}\n"


def export(folder, kw, kvar=None, steps=slice(None), name="load.csv"):
    """Those steps of the hourly readings. A row whose kW is NaN is missing."""
    columns = [kw] if kvar is None else [kw, kvar]
    rows = [
        f"{datetime(2025, 1, 1) + timedelta(hours=hour):%F %R},"
        + ",".join(f"{column[hour]:.1f}" for column in columns)
        for hour in range(len(kw))[steps]
        if not np.isnan(kw[hour])
    ]
    header = "Time,kW" + ",kvar" * (kvar is not None)
    (folder / name).write_text("\n".join([header, *rows]), encoding="utf-8")
    return folder / name


def weathered(random):
    """The year with weather, weekends and noise, as kW and kvar."""
    weather = np.convolve(random.normal(0, 0.4, 8760 + 71), np.hanning(72) / 36, "valid")
    weekend = np.where(np.arange(8760) // 24 % 7 > 4, 0.9, 1)
    load = YEAR * (1 + weather) * weekend * random.normal(1, 0.01, 8760)
    load /= load.max()
    return 3600 * load, 2050 * load * random.normal(1, 0.005, 8760)


def corrupted(kw, kvar, random):
    """With spikes, dips, outages, a transfer each way and a gap, clear of one another."""
    kw, kvar, top = kw.copy(), kvar.copy(), int(kw.argmax())
    weeks = [week for week in range(1, 51) if abs(week * 168 - top) > 336]
    starts = iter(random.permutation(weeks[::2]) * 168 + random.integers(1, 23))

    def change(at, hours, times=1.0, plus=0.0):
        kw[at : at + hours] = kw[at : at + hours] * times + plus
        kvar[at : at + hours] = kvar[at : at + hours] * times + 0.55 * plus

    change(top + 24, 1, times=random.uniform(1.2, 1.5))
    change(next(starts), 2, times=random.uniform(1.3, 4))
    change(next(starts), 1, times=random.uniform(0.05, 0.7))
    kvar[next(starts)] *= random.choice([-1, 0, 3])
    change(next(starts), 1, times=0)
    change(next(starts), random.integers(3, 60), times=0)
    change(top - 300, random.integers(6, 120), plus=random.uniform(600, 1500))
    change(next(starts), random.integers(6, 120), times=random.uniform(0.3, 0.6))
    change(next(starts), random.integers(24, 160), times=np.nan)
    return kw, kvar
