"""Scale the whole of a circuit's load."""

from varplan.core.engine.opendss.session import Session, each

_STATUS_VARIABLE = 0


class LoadScaler:
    def __init__(self, session: Session) -> None:
        self._dss = dss = session.dss
        self._load_mult, self._generation_mult = dss.Solution.LoadMult(), dss.Solution.GenMult()
        # LoadMult passes over loads whose status is fixed or exempt.
        self._exempt = [
            (dss.Loads.Name(), dss.Loads.kW(), dss.Loads.kvar())
            for _ in each(dss.Loads)
            if dss.Loads.Status() != _STATUS_VARIABLE
        ]
        self.edited = False
        """Whether loads themselves were changed, which only a reload undoes to the last digit."""

    def scale(self, load: float, generation: float) -> None:
        self._dss.Solution.LoadMult(self._load_mult * load)
        self._dss.Solution.GenMult(self._generation_mult * generation)
        if self._exempt and (load != 1 or self.edited):
            self.edited = True
            for name, kw, kvar in self._exempt:
                self._dss.Loads.Name(name)
                self._dss.Loads.kW(kw * load)
                self._dss.Loads.kvar(kvar * load)
