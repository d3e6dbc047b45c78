"""The named methods: each is an estimator followed by a step size.

Give each the estimates of `value_and_grad_from_state`, or hand it to `minimize`; `mars` and
`newton` take plain gradients. With a `penalty`, each step ends in its proximal map.
"""

import contextvars
from typing import Any

import jax
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import (
    batches_per_pass,
    check_count,
    check_params,
    check_positive,
    check_within,
    is_traced,
)
from optax_adaspider.corrections import mars_estimator, with_gradients_only
from optax_adaspider.estimators import Period, as_transformation, make_estimator
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.discovery import check_is_penalty
from optax_adaspider.steps import newton as newton_steps
from optax_adaspider.steps.adaspider import scale_by_adaspider
from optax_adaspider.steps.adasvrg import adasvrg_rule
from optax_adaspider.steps.katyusha import katyusha_xw_rule
from optax_adaspider.steps.metrics.choice import Settings
from optax_adaspider.steps.proximal import with_penalty
from optax_adaspider.steps.rule import chain_with_anchor
from optax_adaspider.steps.scheduled import scale_by_step_size
from optax_adaspider.steps.self_tuning import self_tuning_rule

MAX_FACTOR_SIZE = 1024
# What `full_batch=None` means. The solver sets it while it calls a factory, however wrapped.
DEFAULT_FULL_BATCH = contextvars.ContextVar("default_full_batch", default=False)
# One object serves all calls, so that code compiled for it is found again.
_PLAIN_NEWTON = newton_steps.transformation(None)


def adaspider(
    num_samples: int,
    batch_size: int = 1,
    *,
    beta0: Scalar = 1.0,
    g0: Scalar = 1.0,
    refresh_every: Period | None = None,
    effective_samples: Scalar | None = None,
    refresh_probability: Scalar | None = None,
    key: jax.Array | None = None,
    max_drift: Scalar | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaSpider: a variance-reduced method with an adaptive step size and no learning rate.

    With x the params and v the SPIDER estimate of the gradient, each step is

        x_{t+1} = x_t − v_t / (m^¼ · β₀ · sqrt(√m · G₀² + Σ_{s≤t} ‖v_s‖²))

    At batch size 1 this is the paper's Algorithm 1. At larger sizes it is Algorithm 1 with each
    mini-batch as one term of the sum. Give `update` the estimate from `value_and_grad_from_state`,
    and not a plain gradient.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        beta0: β₀, whose unit is the inverse of the params'. No step is longer than 1/β₀.
        g0: G₀, which has the unit of the gradient. A larger value shortens the first steps.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        effective_samples: the number of terms m; ⌈n/b⌉ by default. A larger m shortens the steps.
        refresh_probability: compute full gradients at random steps; see `spider_estimator`.
        key: the PRNG key for those random steps.
        max_drift: compute a full gradient early if the estimate drifts; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`. The theorem does not cover it.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean((x - batch) ** 2)
        >>> data = jnp.arange(4.0)
        >>> tx = oa.adaspider(num_samples=4, batch_size=2)
        >>> value_and_grad = oa.value_and_grad_from_state(loss_fn)
        >>> x = jnp.zeros(())
        >>> state = tx.init(x)
        >>> for step in range(30):
        ...     loss, grads = value_and_grad(x, data[step % 2 :: 2], state=state, data=data)
        ...     updates, state = tx.update(grads, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> round(float(x), 4)
        1.5

    References:
        Kavis, Skoulakis, Antonakopoulos, Dadi and Cevher, "Adaptive stochastic variance
        reduction for non-convex finite-sum minimization", NeurIPS 2022.
    """
    estimator = make_estimator(
        num_samples,
        batch_size,
        recursive=True,
        refresh_every=refresh_every,
        refresh_probability=refresh_probability,
        key=key,
        max_drift=max_drift,
        penalty=penalty,
    )
    scaling = scale_by_adaspider(
        num_samples, batch_size, beta0=beta0, g0=g0, effective_samples=effective_samples
    )
    return optax.chain(as_transformation(estimator), *with_penalty(scaling, penalty))


def _self_tuning(
    num_samples: int,
    batch_size: int,
    refresh_every: Period | None,
    penalty: Penalty | None,
    max_factor_size: int | None = None,
    full_batch: bool = False,
) -> optax.GradientTransformationExtraArgs:
    half_pass = -(-batches_per_pass(num_samples, batch_size) // 2)
    period = half_pass if refresh_every is None else refresh_every
    fixed = half_pass if callable(period) else period  # A schedule replaces it at each step.
    return chain_with_anchor(
        # The rule finds the gradient mapping itself, on the packed leaves.
        make_estimator(
            num_samples, batch_size, recursive=True, refresh_every=period, penalty=penalty
        )._replace(penalty=None),
        self_tuning_rule(
            Settings(num_samples, batch_size, fixed, penalty, max_factor_size, full_batch)
        ),
    )


def auto_spider(
    num_samples: int,
    batch_size: int = 1,
    *,
    refresh_every: Period | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SPIDER with a step size, momentum and diagonal preconditioner that tune themselves.

    Let v be the SPIDER estimate of the gradient, and y_t = v_t − v_{t−1} its change. The update is

        u_t = β·u_{t−1} − η·(1 − β)·P·(v_t + β·y_t)

    The step size η, the momentum β and the preconditioner P are learned from those changes, which
    cost no extra gradient. The method computes a full gradient early if the estimate drifts, and
    goes back if the loss has risen since the last one.

    Give `update` the estimate from `value_and_grad_from_state`. You may also give it the exact loss
    as `full_value=`; otherwise it estimates the change of the loss from gradients.

    The paper's theorem does not cover this method. For a guarantee, use `adaspider`.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        refresh_every: the most steps from one full gradient to the next. The default, ⌈n/2b⌉,
            spends as much on steps as on refreshes. It may be a schedule; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return 1e6 * jnp.mean((x - batch) ** 2)
        >>> data = jnp.linspace(0.0, 2.0, 100)
        >>> result = oa.minimize(loss_fn, 0.0, data, method=oa.auto_spider)
        >>> result.converged, round(float(result.params), 4)
        (True, 1.0)
    """
    return _self_tuning(num_samples, batch_size, refresh_every, penalty)


def preconditioned_spider(
    num_samples: int,
    batch_size: int = 1,
    *,
    refresh_every: Period | None = None,
    max_factor_size: int | None = None,
    penalty: Penalty | None = None,
    full_batch: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SPIDER with a self-tuning step size and a preconditioner that estimates the Hessian.

    The update is that of `auto_spider`. The preconditioner P is learned from the secant pairs
    s = x_t − x_{t−1} and y = v_t − v_{t−1} of the params x and the gradient estimate v:

        P⁻¹ ≈ mean of y·yᵀ/(sᵀy)

    The pairs cost no extra gradient, and P undoes the units and correlations of the data's columns.
    For few params P is one dense matrix. Otherwise it is diagonal in a learned basis for each axis
    of each leaf.

    Give `update` the estimate from `value_and_grad_from_state`, and optionally `full_value=` as for
    `auto_spider`. No theorem covers this method. For a guarantee, use `adaspider`.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step. Some tens of batches per pass work best.
        refresh_every: the most steps from one full gradient to the next; ⌈n/2b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        max_factor_size: the size of the largest matrix to factorise; 1024 by default. With at most
            this many params in all, P is dense. Otherwise no axis's basis holds more numbers than
            a matrix of this size. Each matrix is factorised at each full gradient.
        penalty: a non-smooth term or constraint from `penalties`. With a penalty and more than
            `max_factor_size` params, P is diagonal on the penalised entries.
        full_batch: above `max_factor_size` params, take L-BFGS steps in P whenever SPIDER has
            slowed down. Each costs a full gradient, and ignores its batch. By default they are off
            in your own loop, and on in `fit`, `minimize` and `solve` unless the loss is random or
            has hidden layers. Under a penalty they need L1 terms and bounds.

    Examples:
        >>> def loss_fn(w, batch):
        ...     return jnp.mean((w[0] + w[1] * batch[0] - batch[1]) ** 2)
        >>> income = jnp.linspace(2e4, 9e4, 500)
        >>> data = income, 3 + 1e-4 * income
        >>> fit = oa.minimize(loss_fn, jnp.zeros(2), data, method=oa.preconditioned_spider)
        >>> [round(float(w), 2) for w in fit.params * jnp.array([1, 1e4])]
        [3.0, 1.0]

    References:
        The eigenbasis is that of EKFAC (George et al., 2018) and SOAP (Vyas et al., 2024).
    """
    if is_traced(max_factor_size):
        raise TypeError(
            "max_factor_size sets the state's shapes, so it cannot be traced. Under "
            "optax.inject_hyperparams, pass static_args='max_factor_size'."
        )
    limit = MAX_FACTOR_SIZE if max_factor_size is None else max_factor_size
    check_count(max_factor_size=limit)
    if not isinstance(full_batch, bool | None):
        raise TypeError(f"full_batch must be True, False or None, not {full_batch!r}.")
    full_batch = DEFAULT_FULL_BATCH.get() if full_batch is None else full_batch
    return _self_tuning(num_samples, batch_size, refresh_every, penalty, int(limit), full_batch)


def _widened(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """Keeps the state in at least float32: in float16, Adam's squares and its eps underflow."""

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        check_params(params := with_gradients_only(params, updates))
        steps, new = inner.update(trees.widen(updates), state, trees.widen(params))
        return trees.cast_like(steps, params), trees.cast_like(new, state)

    return optax.GradientTransformation(lambda params: inner.init(trees.widen(params)), update)


def mars(
    learning_rate: optax.ScalarOrSchedule,
    b1: Scalar = 0.95,
    b2: Scalar = 0.99,
    gamma: Scalar = 0.025,
    eps: Scalar = 1e-8,
    weight_decay: Scalar = 0.0,
    *,
    exact: bool = False,
    mask: Any = None,
    max_norm: Scalar | None = None,
    eps_root: Scalar = 0.0,
    mu_dtype: Any = None,
    nesterov: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """MARS: AdamW on a gradient with a variance-reducing correction. It needs no full gradient.

    By default it takes plain gradients, so it replaces `optax.adamw` in any training loop. It takes
    the same keywords, but its fourth positional argument is `gamma`, where AdamW's is `eps`, and
    `b1`, `b2` and `weight_decay` have other defaults. See `mars_estimator` for the correction.

    Args:
        learning_rate: a number or a schedule.
        b1: the decay of AdamW's first moment, which also scales the correction.
        b2: the decay of its second moment.
        gamma: the strength of the correction.
        eps: added to the denominator, as in AdamW.
        weight_decay: decoupled weight decay, as in AdamW.
        exact: take the estimate of `value_and_grad_from_state`, at two gradients per step.
        mask: the params that decay, as for `optax.adamw`.
        max_norm: clip each leaf of the corrected gradient to this norm. The published method has 1.
        eps_root: added under the square root, as in AdamW.
        mu_dtype: the dtype of the first moment. By default it is at least float32.
        nesterov: use Nesterov's momentum, as in AdamW.

    Examples:
        >>> tx, x = oa.mars(0.05), jnp.ones(2)
        >>> state = tx.init(x)
        >>> for _ in range(300):
        ...     updates, state = tx.update(jax.grad(lambda x: jnp.sum(x**2))(x), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> bool(jnp.abs(x).max() < 0.01)
        True

    References:
        Yuan, Liu, Wu, Zhou and Gu, "MARS: unleashing the power of variance reduction for training
        large models", 2024.
    """
    check_within(0, 1, b2=b2)
    adamw = optax.adamw(
        learning_rate, b1, b2, eps, eps_root, mu_dtype, weight_decay, mask, nesterov=nesterov
    )
    return optax.chain(mars_estimator(gamma, b1, exact=exact, max_norm=max_norm), _widened(adamw))


def newton(*, penalty: Penalty | None = None) -> optax.GradientTransformationExtraArgs:
    """Damped Newton's method, for problems that are too small to gain from variance reduction.

    With g the gradient and H the Hessian, each step is

        x_{t+1} = x_t − (|H| + μ·D²)⁻¹·g

    |H| has the signs of H's negative eigenvalues reversed. The diagonal matrix D holds the params'
    scales, so the steps do not depend on units. The damping μ rises until the loss falls, also if a
    step leaves the loss's domain. A step costs one Hessian-vector product for each param.

    Call `update` as that of `optax.lbfgs`, with the loss and gradient of all the data. `minimize`
    and `solve` do so, and give it a budget of 200 steps. Any extra argument goes to `value_fn`.

    Args:
        penalty: `penalties.l1`, `penalties.box` or a sum of them.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum(x - 2 * jnp.log(x))
        >>> tx, x = oa.newton(), jnp.array([30.0])
        >>> state = tx.init(x)
        >>> for _ in range(12):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> round(float(x[0]), 4)
        2.0

    References:
        Marquardt, "An algorithm for least-squares estimation of nonlinear parameters", 1963.
    """
    check_is_penalty(penalty)
    return _PLAIN_NEWTON if penalty is None else newton_steps.transformation(penalty)


def spider(
    num_samples: int,
    batch_size: int = 1,
    *,
    epsilon: Scalar,
    smoothness: Scalar,
    n0: Scalar = 1,
    refresh_every: Period | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The original SPIDER method, whose step size is set from a target accuracy.

    With v the SPIDER estimate of the gradient, the step size is min(ε/(L·n₀·‖v‖), 1/(2·L·n₀)).

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        epsilon: ε, the gradient norm to reach.
        smoothness: L, the Lipschitz constant of each sample's gradient.
        n0: n₀, which trades step size for batch size.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`.

    Examples:
        >>> tx = oa.spider(1000, 32, epsilon=0.01, smoothness=10.0)

    References:
        Fang, Li, Lin and Zhang, "SPIDER", 2018.
    """
    check_positive(epsilon=epsilon, smoothness=smoothness, n0=n0)
    estimator = make_estimator(
        num_samples, batch_size, recursive=True, refresh_every=refresh_every, penalty=penalty
    )
    scaling = scale_by_step_size(0.5 / smoothness / n0, max_norm=2 * epsilon)
    return optax.chain(as_transformation(estimator), *with_penalty(scaling, penalty))


def spiderboost(
    num_samples: int,
    batch_size: int = 1,
    *,
    learning_rate: optax.ScalarOrSchedule,
    refresh_every: Period | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SpiderBoost: the SPIDER estimate with a constant or scheduled step size.

    For an L-smooth loss, its theory takes a rate of 1/(2L), and √n for both the batch size and the
    refresh period.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        learning_rate: the step size η, as a number or a schedule.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`.

    Examples:
        >>> tx = oa.spiderboost(1024, 32, learning_rate=0.1)

    References:
        Wang, Ji, Zhou, Liang and Tarokh, "SpiderBoost and momentum", 2019.
    """
    estimator = make_estimator(
        num_samples, batch_size, recursive=True, refresh_every=refresh_every, penalty=penalty
    )
    scaling = scale_by_step_size(learning_rate)
    return optax.chain(as_transformation(estimator), *with_penalty(scaling, penalty))


def svrg(
    num_samples: int,
    batch_size: int = 1,
    *,
    learning_rate: optax.ScalarOrSchedule,
    refresh_every: Period | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG with a constant or scheduled step size. Each epoch is anchored at its first iterate.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        learning_rate: the step size η, as a number or a schedule.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`.

    Examples:
        >>> tx = oa.svrg(1000, 32, learning_rate=optax.cosine_decay_schedule(0.1, 500))

    References:
        Johnson and Zhang, "Accelerating stochastic gradient descent using predictive variance
        reduction", 2013.
    """
    estimator = make_estimator(
        num_samples, batch_size, recursive=False, refresh_every=refresh_every, penalty=penalty
    )
    scaling = scale_by_step_size(learning_rate)
    return optax.chain(as_transformation(estimator), *with_penalty(scaling, penalty))


def adasvrg(
    num_samples: int,
    batch_size: int = 1,
    *,
    learning_rate: optax.ScalarOrSchedule | None = None,
    refresh_every: Period | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaSVRG: the SVRG estimate v with AdaGrad-Norm's step size η/sqrt(Σ‖v‖²).

    The sum restarts at each full gradient. With no `learning_rate`, the method estimates η from
    the anchors w_i and their full gradients μ_i. In epoch k it takes

        η = ‖μ_k‖ / (√2 · max_{i≤k} L_i),    L_i = ‖μ_i − μ_{i−1}‖ / ‖w_i − w_{i−1}‖

    The first epoch is then one short step, which gives the first L at the cost of one more pass.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        learning_rate: η, as a number or a schedule. By default it is estimated.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`.

    Examples:
        >>> tx = oa.adasvrg(1000, 32)

    References:
        Dubois-Taine, Vaswani, Babanezhad, Schmidt and Lacoste-Julien, "SVRG meets AdaGrad:
        painless variance reduction", 2021.
    """
    return chain_with_anchor(
        make_estimator(
            num_samples, batch_size, recursive=False, refresh_every=refresh_every, penalty=penalty
        ),
        adasvrg_rule(learning_rate, penalty),
    )


def katyusha_xw(
    num_samples: int,
    batch_size: int = 1,
    *,
    learning_rate: optax.ScalarOrSchedule,
    refresh_every: Period | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """KatyushaXw: SVRG with momentum between epochs.

    Epoch k starts at x_k and ends at y_k. The next one starts at

        x_{k+1} = [(3k+1)·y_k + (k+1)·x_k − (2k−2)·y_{k−1}] / (2k+4).

    The last update of each epoch includes the move from y_k to x_{k+1}.

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        learning_rate: the step size η, as a number or a schedule.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule; see `spider_estimator`.
        penalty: a non-smooth term or constraint from `penalties`.

    Examples:
        >>> tx = oa.katyusha_xw(1000, 32, learning_rate=0.1)

    References:
        Allen-Zhu, "Katyusha X", 2018.
    """
    return chain_with_anchor(
        make_estimator(
            num_samples, batch_size, recursive=False, refresh_every=refresh_every, penalty=penalty
        ),
        katyusha_xw_rule(learning_rate, penalty),
    )
