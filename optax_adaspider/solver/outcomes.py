"""How a run can end and what can be amiss, each with its `stop_reason` and its words."""

import enum
from typing import Literal, TypeAlias

StopReason: TypeAlias = Literal[
    "converged",
    "max_passes",
    "rounding_floor",
    "stalled",
    "early_stopping",
    "callback",
    "interrupted",
    "non_finite",
    "running",
]

_ON_UNITS = (
    "tol has the gradient's units. Lower it, or leave it unset to stop by the distance to the "
    "minimum."
)


class Outcome(enum.IntEnum):
    """A result's message opens with the `headline` of its ending, and closes with the `advice` of
    its cause. The members are integers, so that compiled code can hold them, and `NONE` is zero.
    """

    stop_reason: StopReason
    headline: str
    advice: str

    def __new__(cls, stop_reason: StopReason, headline: str = "", advice: str = "") -> "Outcome":
        member = int.__new__(cls, len(cls.__members__))
        member._value_ = int(member)
        member.stop_reason, member.headline, member.advice = stop_reason, headline, advice
        return member

    NONE = "running"

    # Why a run ends.
    MET_TOL = "converged", "The gradient norm reached tol."
    CONVERGED = "converged", "Converged."
    MAX_PASSES = (
        "max_passes",
        "The budget max_passes is spent.",
        "To go on, call again with resume=result and a larger max_passes.",
    )
    ROUNDING = "rounding_floor", "Rounding stopped the fit before it converged.", "{on_rounding}"
    STALLED = (
        "stalled",
        "The fit has stalled.",
        "The loss may have a kink here, or its gradient be inexact, as from a solver with a loose "
        "tolerance. Smooth the loss, tighten that tolerance, or start from another point.",
    )
    EARLY_STOPPING = "early_stopping", "Stopped early, because the validation loss no longer falls."
    CALLBACK = "callback", "The callback asked to stop."
    INTERRUPTED = "interrupted", "Interrupted; the fit so far is kept."
    NON_FINITE = (
        "non_finite",
        "The loss, gradient or params became non-finite; the fit before that is kept.",
        "{on_long_steps}",
    )
    SLOWED = "running", "Mini-batch steps have slowed down, so L-BFGS takes over."

    # Why a point with a small gradient is no minimum. `ROUNDING` may be the reason too.
    SADDLE = (
        "stalled",
        "",
        "This is a saddle point, not a minimum: the loss curves down along {leaves}. Start from "
        "another point, at which these params are not zero and not equal to one another.",
    )
    PLATEAU = (
        "stalled",
        "",
        "This is a plateau, and may be no minimum: the loss is flat along {leaves} here, but not "
        "elsewhere. Start nearer to the answer, bound these params with penalties.box, or drop "
        "those that the data cannot determine.",
    )
    RUNS_OFF = (
        "stalled",
        "",
        "The loss may have no minimum: it keeps falling as {leaves} runs off, as with separable "
        "classes or a level that has only zero counts. Add a ridge term, such as "
        "1e-4 * jnp.sum(w**2). In a curve fit, start nearer to the answer or use penalties.box.",
    )

    # What else explains a run that is not at a minimum.
    NOT_QUADRATIC = (
        "stalled",
        "",
        "The loss is far from quadratic along {leaves}. If it has kinks, as with ReLU or an "
        "absolute value, this may be as low as it gets, and a smooth version would converge. "
        "Otherwise this is a plateau: start nearer to the answer, or bound these params with "
        "penalties.box.",
    )
    KINK = (
        "stalled",
        "",
        "The gradient jumps close to this point, as at a kink of an L1 term in the loss. Pass such "
        "a term as penalty, as in penalty=penalties.l1(strength), or smooth it.",
    )
    FROZEN = (
        "stalled",
        "",
        "The gradient is left only in {leaves}, which never moved, as under optax.freeze. To "
        "converge on the rest, pass frozen values in args, not in params.",
    )
    WORSE_THAN_START = (
        "stalled",
        "",
        "The fit is worse than its start: the loss rose from {first_loss:.4g} to {loss:.4g}. "
        "{on_long_steps}",
    )
    NO_STEP = "converged", "", f"No step was taken, because the start already met tol. {_ON_UNITS}"
    TOL_MET_FAR_AWAY = "converged", "", f"So tol was met far from the minimum. {_ON_UNITS}"

    @classmethod
    def numbered(cls, number: int) -> "Outcome":
        """The member that an array's entry stands for."""
        return list(cls)[int(number)]


FAULTS = Outcome.SADDLE, Outcome.PLATEAU, Outcome.RUNS_OFF
