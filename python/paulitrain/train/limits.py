"""A caller's `tol` and `max_bond`."""

from paulitrain._checks import check_int, check_nonnegative, warn
from paulitrain.train.chain import UNBOUNDED

# A smaller error is the round-off of a sweep, and says nothing about max_bond.
_SWEEP_ROUND_OFF = 1e-13


def check_max_bond(max_bond: int | None) -> int:
    return UNBOUNDED if max_bond is None else min(check_int("max_bond", max_bond, 1), UNBOUNDED)


class Limits:
    def __init__(self, tol: float | None, max_bond: int | None, default_tol: float) -> None:
        self.tol = default_tol if tol is None else check_nonnegative("tol", tol)
        self.max_bond = check_max_bond(max_bond)
        self._conflict_possible = bool(tol) and max_bond is not None

    def report(self, error: float) -> None:
        """Warn if the caller asked for both limits and they cannot both hold."""
        if self._conflict_possible and error > max(self.tol, _SWEEP_ROUND_OFF):
            warn(f"max_bond={self.max_bond} leaves an error up to {error:.2g}, over tol={self.tol}")
