"""Made-up studies whose truth is known."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import dippi_llm as dl

STARS = np.arange(1, 6)


def stars_q(centre, sharpness=2):
    p = softmax(-sharpness * (np.asarray(centre)[:, None] - STARS) ** 2, axis=1)
    return dl.Distributions.from_probabilities(p, STARS)


def world(size=1500, seed=0):
    """A fully labeled table, and a Q that sees the text's trait but is biased.

    The true line for `y` is 3 + 0.5 x.
    """
    rng = np.random.default_rng(seed)
    x, trait = rng.normal(size=(2, size))
    latent = 0.5 * x + trait + 0.5 * rng.normal(size=size)
    data = pd.DataFrame(
        {
            "x": x,
            "group": rng.choice(["a", "b", "c"], size),
            "y": 3 + latent,
            "stars": np.clip(np.round(3 + latent), 1, 5),
            "yes": (rng.random(size) < expit(2 * latent)).astype(float),
            "kind": np.array(["left", "mid", "right"])[np.digitize(latent, [-0.5, 0.6])],
            "count": rng.poisson(np.exp(0.5 + 0.5 * latent)).astype(float),
            "income": 2 * latent - x + rng.normal(size=size),
        }
    )
    return data, stars_q(3.4 + 0.9 * trait + 0.2 * x)


def hide(data, column="y", keep=200):
    """Blank `column` except on the first `keep` rows, or on the rows in a mask."""
    mask = np.arange(len(data)) < keep if np.isscalar(keep) else keep
    return data.assign(**{column: data[column].where(mask)})


def noise_q(size, seed=1):
    return stars_q(np.random.default_rng(seed).uniform(1, 5, size))


def covers(result, truth):
    limits = result.conf_int().to_numpy()
    return (limits[:, 0] <= truth) & (truth <= limits[:, 1])


def widths(result):
    return np.diff(result.conf_int().to_numpy())[:, 0]


def assert_same(left, right, rtol=1e-7):
    np.testing.assert_allclose(left.params, right.params, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(left.conf_int(), right.conf_int(), rtol=rtol, atol=rtol)
