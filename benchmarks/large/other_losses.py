"""Large models whose losses scikit-learn does not have.

`SET_ASIDE` was written down before anything was tuned, and no constant was chosen on it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from benchmarks.large import data as sources
from benchmarks.large.data import levels
from benchmarks.large.problems import Problem, by_name, mixed


def likelihood(row_losses, start, data, ridges, is_convex=False):
    """A mean negative log-likelihood, with a Gaussian prior of this precision on some leaves."""

    def loss_fn(params, batch):
        prior = sum(ridge * jnp.sum(params[name] ** 2) for name, ridge in ridges.items())
        return jnp.mean(row_losses(params, *batch)) + prior / (2 * len(data[-1]))

    start = {name: np.zeros(shape) for name, shape in start.items()}
    return Problem(loss_fn, None, start, data, is_convex=is_convex)


def _count(ids):
    return ids.max() + 1


def ordinal():
    """Cumulative logits of ratings from 1 to 5, with effects of the student and the lecturer."""
    frame = sources.ratings()
    students, lecturers = levels(frame.s), levels(frame.d)

    def row_losses(p, student, lecturer, columns, rating):
        scores = p["student"][student] + p["lecturer"][lecturer] + columns @ p["w"]
        cuts = p["cut"] + jnp.cumsum(jnp.r_[0, jnp.exp(p["gaps"])])
        below = jax.nn.sigmoid(cuts[None] - scores[:, None])
        below = jnp.pad(below, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        return -jnp.log(jnp.take_along_axis(jnp.diff(below), rating[:, None], 1))

    start = {
        "student": _count(students),
        "lecturer": _count(lecturers),
        "w": 3,
        "cut": (),
        "gaps": 3,
    }
    columns = frame[["studage", "lectage", "service"]].to_numpy(float)
    data = students, lecturers, columns, frame.y.to_numpy() - 1
    return likelihood(row_losses, start, data, {"student": 4, "lecturer": 2})


def fixed_effects():
    """Two crossed tables with no ridge, so a constant can move from one to the other."""
    frame = sources.ratings()
    columns, groups = frame[["lectage", "service"]].to_numpy(float), (frame.s, frame.d)
    return mixed("squares", columns, list(map(levels, groups)), frame.y.to_numpy(float), (0, 0))


def item_response():
    frame = sources.ratings()
    students, items = levels(frame.s), levels(frame.d)

    def row_losses(p, student, item, is_good):
        scores = jnp.exp(p["sharpness"][item]) * (p["ability"][student] - p["difficulty"][item])
        return jnp.logaddexp(0, scores) - is_good * scores

    start = {"ability": _count(students)} | dict.fromkeys(
        ("difficulty", "sharpness"), _count(items)
    )
    data = students, items, (frame.y >= 4).to_numpy(float)
    return likelihood(row_losses, start, data, {"ability": 1, "difficulty": 0.25, "sharpness": 4})


def word_breaks(rows=3000, length=32):
    """A linear-chain conditional random field, which tags where words begin and end."""
    known, features = {}, np.zeros((rows, length, 3), int)
    tags, is_used = np.zeros((rows, length), int), np.zeros((rows, length))
    sentences = sources.questions().text.str.lower().str.split().sample(rows, random_state=0)
    for row, words in enumerate(sentences):
        text = f"^{''.join(words)}$"
        by_word = ([3] if len(word) == 1 else [0, *[1] * (len(word) - 2), 2] for word in words)
        for at, tag in enumerate([tag for own in by_word for tag in own][:length]):
            keys = "<" + text[at : at + 2], ">" + text[at + 1 : at + 3], text[at : at + 3]
            features[row, at] = [known.setdefault(key, len(known)) for key in keys]
            tags[row, at], is_used[row, at] = tag, 1

    def row_losses(p, features, tags, is_used):
        scores, moves = p["scores"][features].sum(2), p["moves"]
        truth = (jnp.take_along_axis(scores, tags[..., None], 2)[..., 0] * is_used).sum(1)
        truth += (moves[tags[:, :-1], tags[:, 1:]] * is_used[:, 1:]).sum(1)

        def forward(totals, letter):
            following = jax.nn.logsumexp(totals[:, :, None] + moves[None], 1) + letter[0]
            return jnp.where(letter[1][:, None] > 0, following, totals), None

        letters = scores[:, 1:].swapaxes(0, 1), is_used[:, 1:].T
        return jax.nn.logsumexp(jax.lax.scan(forward, scores[:, 0], letters)[0], 1) - truth

    start = {"scores": (len(known), 4), "moves": (4, 4)}
    return likelihood(row_losses, start, (features, tags, is_used), dict.fromkeys(start, 1), True)


def spread_of_delays():
    """A normal model of delays in hours, whose mean and log scale both have group effects."""
    frame = sources.flights().sample(100_000, random_state=2)
    routes, days = levels(frame.dest, frame.month), levels(frame.month, frame.day)

    def row_losses(p, route, day, columns, hours):
        mean, log_scale = (p["route"][route] + p["day"][day] + columns @ p["w"]).T
        return log_scale + ((hours - mean) * jnp.exp(-log_scale)) ** 2 / 2

    columns = np.c_[np.ones(len(frame)), frame.distance / 1000, frame.sched_dep_time / 1000]
    start = {"route": (_count(routes), 2), "day": (_count(days), 2), "w": (3, 2)}
    data = routes, days, columns, frame.arr_delay.to_numpy() / 60
    return likelihood(row_losses, start, data, {"route": 30, "day": 10})


def inflated_visits():
    """A zero-inflated Poisson model of visits to a doctor."""
    frame = sources.visits()
    plans, health = levels(frame.lncoins, frame.lpi), levels(frame.disea, frame.physlm)

    def row_losses(p, plan, state, columns, visits):
        log_rate, odds = (p["plan"][plan] + p["health"][state] + columns @ p["w"]).T
        counted = visits * log_rate - jnp.exp(log_rate) - gammaln(visits + 1)
        return jax.nn.softplus(odds) - jnp.where(visits > 0, counted, jnp.logaddexp(odds, counted))

    columns = np.c_[np.ones(len(frame)), frame[["idp", "fmde", "hlthg", "hlthf", "hlthp"]]]
    start = {"plan": (_count(plans), 2), "health": (_count(health), 2), "w": (6, 2)}
    data = plans, health, columns, frame.mdvis.to_numpy(float)
    return likelihood(row_losses, start, data, {"plan": 4, "health": 4})


def censored_prices():
    """A Weibull model of diamonds' prices in thousands, which are censored at ten."""
    frame = sources.diamonds()
    grades = levels(frame.cut, frame.color, frame.clarity)
    weights = levels(frame.carat, frame.clarity)

    def row_losses(p, grade, weight, columns, price):
        scores = p["grade"][grade] + p["weight"][weight] + columns @ p["w"]
        errors = (jnp.log(price) - scores) * jnp.exp(p["log_shape"])
        return jnp.exp(errors) - (price < 10) * (errors + p["log_shape"])

    columns = np.c_[np.ones(len(frame)), np.log(frame.carat), frame.depth, frame.table]
    start = {"grade": _count(grades), "weight": _count(weights), "w": 4, "log_shape": ()}
    data = grades, weights, columns, np.minimum(frame.price.to_numpy() / 1000, 10)
    return likelihood(row_losses, start, data, {"grade": 10, "weight": 50})


def robust_air_times():
    """Student's t with four degrees of freedom, for hours in the air, by aircraft and route."""
    frame = sources.flights().sample(150_000, random_state=3)
    aircraft, routes = levels(frame.tailnum), levels(frame.origin, frame.dest, frame.month)

    def row_losses(p, plane, route, columns, hours):
        errors = hours - p["aircraft"][plane] - p["route"][route] - columns @ p["w"]
        return p["log_scale"] + 2.5 * jnp.log1p((errors * jnp.exp(-p["log_scale"])) ** 2 / 4)

    columns = np.c_[np.ones(len(frame)), frame.distance / 1000]
    start = {"aircraft": _count(aircraft), "route": _count(routes), "w": 2, "log_scale": ()}
    data = aircraft, routes, columns, frame.air_time.to_numpy() / 60
    return likelihood(row_losses, start, data, {"aircraft": 1000, "route": 30})


TUNING = by_name(ordinal, fixed_effects, item_response, word_breaks)
SET_ASIDE = by_name(spread_of_delays, inflated_visits, censored_prices, robust_air_times)
PROBLEMS = TUNING | SET_ASIDE
