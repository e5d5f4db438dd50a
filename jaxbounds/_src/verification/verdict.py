"""What `verify` returns."""

import dataclasses

import numpy as np

from jaxbounds._src.base import text
from jaxbounds._src.base.display import Summary


@dataclasses.dataclass(frozen=True, eq=False)
class Verdict:
    """What the checker proves. These bounds hold whether or not they bear the certificate out.

    Attributes:
        lower: at most the optimal value; `-inf` if the certificate holds no proof.
        upper: at least the optimal value.
        action_lower: `[A]` at most each action's optimal value.
        action_upper: `[A]` at least it.
        reason: the first claim that is not borne out, or empty.
        assumptions: what the proof had to take on trust, if anything.
        exact: whether it was worked in fractions.
        action_names: `[A]` the model's.
    """

    lower: float
    upper: float
    action_lower: np.ndarray
    action_upper: np.ndarray
    reason: str
    assumptions: tuple[str, ...]
    exact: bool
    action_names: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether all these bounds lie inside the certificate's, and its regret follows."""
        return not self.reason

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        if self.upper == np.inf:
            return Summary([("certificate", f"not borne out: {self.reason}")])
        borne_out = "borne out, if what is assumed is true" if self.assumptions else "borne out"
        facts = [
            ("certificate", borne_out if self.ok else f"not borne out: {self.reason}"),
            ("proven value", text.format_interval(self.lower, self.upper)),
            ("arithmetic", "fractions" if self.exact else "float64, rounded outward"),
            *(("assumed", assumption) for assumption in self.assumptions or ["nothing"]),
        ]
        intervals = map(text.format_bounds, self.action_lower, self.action_upper)
        rows = ((name, *ends) for name, ends in zip(self.action_names, intervals, strict=True))
        return Summary(facts, [("action", "lower", "upper"), *rows], "<>>")
