"""Non-smooth terms and constraints, which a method takes as `penalty`, apart from `loss_fn`.

A setting is a scalar, or a tree that is a prefix of the params, with leaves that broadcast.
"""

from optax_adaspider.penalties.base import Penalty, projection
from optax_adaspider.penalties.norms import group_lasso
from optax_adaspider.penalties.separable import box, l1

__all__ = ["Penalty", "box", "group_lasso", "l1", "projection"]
