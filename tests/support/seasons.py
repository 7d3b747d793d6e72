"""A made-up model with a history, and seasons drawn from it without any of the model's own code."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from fieldbit import FieldModel, Kernel
from fieldbit.fusion.channels import STRAY_RATE
from fieldbit_codegen.model.covariates import Covariate
from fieldbit_codegen.model.history import (
    CovariateDrift,
    History,
    LogMean,
    Persistence,
    Rounds,
    Site,
    pack_mask,
)
from fieldbit_codegen.model.means import Surface
from fieldbit_codegen.model.normal_scores import SCORES, NormalScoreTransform
from fieldbit_codegen.model.site_effects import ScoreModel, SiteEffects, last_cholesky_row

PILOT, SIDE, LENGTH, STATIC_LENGTH = 30, 10, 3.0, 2.0
TIMESCALES = 0, 2, 60
VISIT_ERROR, OWN_SHARE = 0.3, 0.6
# The truth's standard deviations, by timescale and part: regional, spatial and nugget.
TRUTH_STDS = np.array([[0.3, 0.25, 0.15], [0.4, 0.2, 0.1], [0.3, 0.2, 0.2]])
STATIC_STDS = np.array([0.35, 0.25, 0.25])  # the covariate's drift, spatial and nugget
ON_TRUTH, ON_ERROR = 0.8, 0.5  # a score's loadings, as shares of the truth's


def _loadings(stds):
    """(truth and score, ..., 2 processes)."""
    return np.array([stds[..., None] * [1, 0], stds[..., None] * [ON_TRUTH, ON_ERROR]])


def hills(sites):
    axis = np.linspace(0, SIDE, 21)
    surface = Surface.from_arrays(axis, axis, np.sin(axis)[:, None] * np.cos(1.3 * axis))
    return Covariate(name="hills", surface=surface).measured_at(sites)


@dataclass
class Season:
    """`truths` and `scores` are (windows, points) normal scores. The sites are the first points."""

    sites: np.ndarray
    truths: np.ndarray
    scores: np.ndarray
    rng: np.random.Generator

    @classmethod
    def draw(cls, sites, others, windows, rng):
        points = np.r_[sites, others]
        distance, alone = cdist(points, points), np.eye(len(points))

        def root(kernel_type, length):
            correlation = Kernel(type=kernel_type, length=length).correlation(distance)
            return np.linalg.cholesky(correlation + 1e-9 * alone)

        def parts(roots, *shape):
            """(..., parts, 2 processes, points)."""
            drawn = [rng.standard_normal((*shape, 2, each.shape[1])) @ each.T for each in roots]
            return np.stack(drawn, axis=-3)

        drift = hills(sites).standardised_at(points)[:, None]
        static = parts([drift, root("matern12", STATIC_LENGTH), alone])
        roots = np.ones((len(points), 1)), root("matern32", LENGTH), alone
        anomalies = parts(roots, windows, len(TIMESCALES))
        kept = np.array([0, *np.exp(-1 / np.array(TIMESCALES[1:]))])[:, None, None, None]
        for window in range(1, windows):
            anomalies[window] *= np.sqrt(1 - kept**2)
            anomalies[window] += kept * anomalies[window - 1]
        values = np.einsum("vtpk,wtpkn->vwn", _loadings(TRUTH_STDS), anomalies)
        values += np.einsum("vpk,pkn->vn", _loadings(STATIC_STDS), static)[:, None]
        # Beyond the sites' range, the covariate may go on acting, or may not.
        values[0] += STATIC_STDS[0] * hills(sites).excess_at(points) * rng.normal(size=len(points))
        return cls(sites, *values, rng)

    def field(self, skew=0.3):
        """The model after a pilot with an instrument at site 0. Its truth is about 50 ± 10."""
        pilot = pack_mask(np.ones(PILOT, bool))
        logs = [LogMean(0, 0, self.truths[:PILOT, 0].mean(), pilot)]
        logs += [
            LogMean(i, 1, self.scores[:PILOT, i].mean(), pilot) for i in range(len(self.sites))
        ]
        anomaly, static = _loadings(TRUTH_STDS), _loadings(STATIC_STDS)
        history = History(
            persistence=Persistence(
                timescales=TIMESCALES, loadings=anomaly.tolist(), own_error_share=OWN_SHARE
            ),
            drift=CovariateDrift(
                covariates=[hills(self.sites)], scales=[1], loadings=static[:, 0].tolist()
            ),
            spots=None,
            horizon=730,
            target=PILOT + 15,
            sites=[Site(x, y, ()) for x, y in self.sites.tolist()],
            windows=range(PILOT),
            log_means=logs,
            rounds=(),
        )
        in_one_window = last_cholesky_row(np.einsum("atpk,btpk->pab", anomaly, anomaly))
        score = ScoreModel(
            profile="point",
            transform=NormalScoreTransform(values=tuple(SCORES)),
            loadings=np.r_[in_one_window, static[1, 1:]].tolist(),
        )
        effects = SiteEffects(
            transform=NormalScoreTransform(values=tuple(50 + 10 * np.expm1(skew * SCORES) / skew)),
            spread=10,
            kernel=Kernel(type="matern12", length=STATIC_LENGTH, std=STATIC_STDS[1]),
            local_std=STATIC_STDS[2],
            summary_std=0,
            scores=[score],
            history=history,
        )
        regional, spatial, nugget = 10 * np.linalg.norm(TRUTH_STDS, axis=0)
        return FieldModel(
            mean=50,
            threshold=51,
            kernel=Kernel(type="matern32", length=LENGTH, std=spatial),
            shared_std=regional,
            local_std=nugget,
            site_effects=effects,
        )

    def rounds(self, windows, with_instrument=True):
        """A visit to every site but the instrument's, in each of the windows."""
        window, site = np.array(np.meshgrid(windows, range(len(self.sites)), indexing="ij"))
        own, shared = self.rng.normal(size=site.shape), self.rng.normal(size=(len(windows), 1))
        error = VISIT_ERROR * (site > 0)
        value = self.truths[window, site] + error * (OWN_SHARE**0.5 * own)
        value += error * (1 - OWN_SHARE) ** 0.5 * shared
        window, site, value, error = (each.ravel() for each in (window, site, value, error))
        rounds = Rounds(window, self.sites[site], 0 * site, value, error, site > 0, value)
        return rounds if with_instrument else rounds[site > 0]

    def bits(self, channels):
        """(windows, boards), for channels that begin with a board at each site."""
        count = len(self.sites)
        is_stray = self.rng.random((len(self.scores), count)) < STRAY_RATE
        return 1.0 * ((self.scores[:, :count] > channels.cut[:count]) ^ is_stray)
