"""Site effects, against cokriging written out in full."""

import numpy as np
from scipy.spatial.distance import cdist

from tests.support.site_effects import field_with_site_effects


def test_site_effects_are_those_of_kriging():
    field = field_with_site_effects()
    effects = field.site_effects
    [score] = effects.scores
    # The pilot's sites, one point among them and one far away.
    points = np.r_[[site.position for site in effects.sites], [(2.2, 3.1), (40, 40)]]
    summaries = np.r_[[site.summaries for site in effects.sites], np.zeros((2, 2))]
    count = len(points)

    # The variables are all the truths, and then all the scores.
    spatial = np.array([(effects.kernel.std, 0), score.loadings[3]])
    nugget = np.array([(effects.local_std, 0), score.loadings[4]])
    constants = np.kron(4 * np.eye(2), np.ones((count, count)))
    drift = summaries @ summaries.T + np.diag(~summaries.any(axis=1))
    prior = np.kron(spatial @ spatial.T, np.exp(-cdist(points, points) / effects.kernel.length))
    prior += np.kron(nugget @ nugget.T, np.eye(count)) + constants
    prior[:count, :count] += effects.summary_std**2 * drift

    pairs = [(site.truth, site.score) for site in effects.sites] + [(None, None)] * 2
    means = np.array(pairs, float).T.ravel()
    observed = ~np.isnan(means)
    zz, zs, ss = effects.sites[0].noise
    noisy = prior + np.kron([[zz, zs], [zs, ss]], np.eye(count))
    weights = prior[:, observed] @ np.linalg.inv(noisy[np.ix_(observed, observed)])
    error = prior - weights @ prior[observed]

    truth, scores = field.truth_at(points), field.score_at(points, "point")
    level = field.to_gaussian(np.array([field.mean]))
    estimates = np.r_[(truth.mean - level) / effects.spread, scores.mean]
    np.testing.assert_allclose(estimates, weights @ means[observed], atol=1e-4)
    z = truth.loadings[:, 3:].reshape(count, -1) / effects.spread
    s = scores.loadings[:, 3:].reshape(count, -1)
    covariances = np.r_[(z * z).sum(axis=1), (s * s).sum(axis=1), (z * s).sum(axis=1)]
    np.testing.assert_allclose(covariances, np.r_[np.diag(error), np.diag(error, count)], atol=1e-4)
