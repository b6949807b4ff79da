"""What a run would take."""

from dataclasses import dataclass

from qmt_plugin.summaries._summary import Summarised, Summary


@dataclass(frozen=True)
class Cost(Summarised):
    """What a run would take of a backend.

    Attributes:
        jobs: The jobs that it submits.
        circuits: Their circuits, with each set of parameter values counted as one.
        shots: All shots, those of calibrations and padding included.
        seconds: The device's time, or ``None`` if the backend tells too little.
        is_upper_limit: Whether the run adapts to its results, and may take less.
        overhead: The factor γ² by which correcting the readings that steer a circuit raises the
            shots for a given error bar. It follows from the backend's stated errors, or from 2%.
    """

    jobs: int = 0
    circuits: int = 0
    shots: int = 0
    seconds: float | None = 0.0
    is_upper_limit: bool = False
    overhead: float = 1.0

    def _with_later(self, later: "Cost", times: int = 1) -> "Cost":
        """Return the upper limit for a run that goes on with so many further rounds at most."""
        if self.seconds is None or later.seconds is None:
            seconds = None
        else:
            seconds = self.seconds + times * later.seconds
        return Cost(
            self.jobs + times * later.jobs,
            self.circuits + times * later.circuits,
            self.shots + times * later.shots,
            seconds,
            is_upper_limit=True,
        )

    def _summary(self) -> Summary:
        facts = [
            (name, f"{getattr(self, name.lower()):,}") for name in ("Jobs", "Circuits", "Shots")
        ]
        facts.append(
            ("Device time", "unknown" if self.seconds is None else f"{self.seconds:,.1f} s")
        )
        if self.overhead > 1:
            facts.append(("Feed-forward overhead", f"{self.overhead:.3g} times the shots"))
        return Summary("Cost of the run" + (", at most" if self.is_upper_limit else ""), facts)
