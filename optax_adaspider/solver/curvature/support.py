"""How many rows or clusters decide each param, and whether the Hessian holds over its error.

Each param is moved by about a standard error either way, and the others follow as their
covariances say. The rows' curvatures along that move show which of them decide the param.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from optax_adaspider.solver.curvature.rows import RowSums

# With so many equal rows, the sandwich's 95 % interval for their mean covers it 90 % of the time.
_FEWEST_ROWS = 10
# A sandwich's error is off by the same share as its Hessian.
_MOST_CHANGE = 0.3
# Along a symmetry, such as that of a product a·b, the rows' curvatures cancel at the minimum. What
# is left is as many times their noise as the params are standard errors from it.
_CANCELLED = 0.1
_FOR_ROWS = "Merge rare levels, transform a skewed column, or widen a narrow Huber loss."
_FOR_CLUSTERS = "Use more clusters, or the wild cluster bootstrap."


class Support(NamedTuple):
    """One entry for each chosen param.

    Attributes:
        count: the rows or clusters that give its curvature, in effect.
        cancels: the rows' curvatures cancel, so it is not identified.
        is_thin, is_unsteady: the two reasons why its error cannot be trusted.
    """

    count: Any
    cancels: Any
    is_thin: Any
    is_unsteady: Any

    def messages(self, names_of: Callable[[Any], str], has_clusters: bool) -> list[str]:
        found = []
        if self.is_unsteady.any():
            found.append(
                f"The standard errors of {names_of(self.is_unsteady)} cannot be trusted: over one "
                "standard error, the loss does not curve as its Hessian says. With a quantile or "
                "narrow Huber loss, a few rows or a ridge alone give the Hessian. Use a smoother "
                "loss, or the bootstrap."
            )
        if self.is_thin.any():
            units, advice = ("clusters", _FOR_CLUSTERS) if has_clusters else ("rows", _FOR_ROWS)
            found.append(
                f"The standard errors of {names_of(self.is_thin)} may be far too small: too few "
                f"{units} decide them, in effect as few as {self.count[self.is_thin].min():.2g}, "
                f"where the sandwich needs more than {_FEWEST_ROWS}. {advice}"
            )
        return found


def support_of(sums: list[RowSums], kind: str, of_loss: Any, is_tested: Any) -> Support:
    """Each direction has a curvature of 1, of which the loss gives the share `of_loss`."""

    def mean(name: str, power: int) -> Any:
        return sum(getattr(own, name) / own.scores[-1] ** power for own in sums)

    squares, own = mean("squares", 2), sums[0]
    of_units = ((own.by_cluster[1] / own.scores[-1]) ** 2).sum(0) if own.by_cluster else squares
    count = of_loss**2 / of_units  # For shares s, (Σ s)²/Σ s² is exact if all are equal.
    # The rows' own differences count too, because their sum may be small by chance.
    change = abs(mean("over_move", 1) - of_loss) + 2 * mean("squared_changes", 2) ** 0.5
    is_unsteady = is_tested & ~(change <= _MOST_CHANGE)
    return Support(
        count=count,
        cancels=is_tested & (_CANCELLED * squares**0.5 > 1),
        # A likelihood's Hessian takes the noise from the model, and not from the rows.
        is_thin=is_tested & (count < _FEWEST_ROWS + 0.01) & (kind == "sandwich"),
        # If the Hessian fails most params, it fits the rest only by chance.
        is_unsteady=is_unsteady | (is_tested & (2 * is_unsteady.sum() > is_tested.sum())),
    )
