"""A new window's map beside PyKrige, GSTools and scikit-learn, on Experiment 1."""

import time
from dataclasses import dataclass
from functools import partial
from itertools import islice, product

import numpy as np

from fieldbit import SBlue
from fieldbit.deployment.examples import write_example
from fieldbit.deployment.folder import load
from fieldbit.fusion.sblue import Fusion
from fieldbit_codegen.build import build
from fieldbit_codegen.model.draws import draw_fields
from fieldbit_codegen.model.field import Grid
from tests.benchmarks.report import show
from tests.support.site_effects import boards, draw_windows, field_with_site_effects

WINDOWS, TUNING = 100, 20


def pykrige(sites, bits, grid, length, nugget):
    from pykrige.ok import OrdinaryKriging

    parameters = {"psill": 0.25 - nugget, "range": length * 2**0.5 * 7 / 4, "nugget": nugget}
    kriging = OrdinaryKriging(*sites.T, bits, "gaussian", parameters, exact_values=False)
    return np.asarray(kriging.execute("grid", *grid.axes())[0]).ravel() >= 0.5


def gstools(sites, bits, grid, length, nugget):
    import gstools as gs

    model = gs.Gaussian(dim=2, var=0.25 - nugget, len_scale=length, rescale=0.5**0.5, nugget=nugget)
    kriging = gs.krige.Simple(model, sites.T, bits, mean=0.5, pseudo_inv=False)
    return kriging(grid.points().T, return_var=True)[0] >= 0.5


def scikit_learn(sites, bits, grid, length, nugget):
    from sklearn.gaussian_process import GaussianProcessClassifier
    from sklearn.gaussian_process.kernels import RBF

    classifier = GaussianProcessClassifier(0.5 / nugget * RBF(length), optimizer=None)
    return classifier.fit(sites, bits).predict_proba(grid.points())[:, 1] >= 0.5


def run(scratch):
    write_example(scratch, "paper")
    deployment = load(scratch)
    field, sites, grid = deployment.config.field, deployment.sites.xy, deployment.config.field.grid
    built = build(scratch, deployment.config).profiles
    p01, p11 = np.array([(built[p].p01, built[p].p11) for p in deployment.sites.profiles]).T
    rng = np.random.default_rng(1)
    points = np.r_[sites, grid.points()]
    states = np.array(list(islice(draw_fields(field, points, rng), TUNING + WINDOWS))) >= 0
    at_sites, truth = np.split(states, [len(sites)], axis=1)
    bits = 1.0 * (rng.random(at_sites.shape) < np.where(at_sites, p11, p01))
    predictor = SBlue(field, sites, p01, p11).at(grid.points())
    contest = Contest("", grid, sites, bits, bits, truth)
    contest.run([pykrige, gstools, scikit_learn], predictor.estimate, rng)

    field, references = (
        field_with_site_effects(side=5, length=0.6, sites=50),
        rng.uniform(-5, 5, (100, 2)),
    )
    channels = boards(field, sites).with_references(references)
    signals, truth = draw_windows(channels, grid.points(), TUNING + WINDOWS, rng)
    bits = np.where(channels.is_reference, signals >= field.threshold, signals)
    predictor = Fusion(channels).at(grid.points())
    contest = Contest("shared, 100 references, ", grid, channels.sites, signals, bits, truth >= 50)
    contest.run([pykrige], lambda row: predictor.estimate(row[:-100], row[-100:]), rng)


@dataclass
class Contest:
    """S-BLUE gets each window's `signals`, and a peer its `bits`: a reference's is its state."""

    label: str
    grid: Grid
    sites: np.ndarray
    signals: np.ndarray
    bits: np.ndarray
    truth: np.ndarray

    def score(self, solve, given, windows):
        """(median seconds, share of wrong cells)."""
        seconds, maps = [], []
        for window in windows:
            start = time.perf_counter()
            maps.append(solve(given[window]))
            seconds.append(time.perf_counter() - start)
        return np.median(seconds), np.mean(np.array(maps) != self.truth[windows])

    def tuned(self, peer):
        """With the best of twelve settings, chosen on windows of their own."""

        def solve(setting, bits):
            heard = ~np.isnan(bits)
            return peer(self.sites[heard], bits[heard], self.grid, *setting)

        options = (partial(solve, s) for s in product((0.4, 0.5, 0.6), (0.06, 0.1, 0.14, 0.18)))
        return min(options, key=lambda option: self.score(option, self.bits, range(TUNING))[1])

    def run(self, peers, estimate, rng):
        peers = {peer.__name__: self.tuned(peer) for peer in peers}
        tenth = rng.random(self.bits.shape).argsort(axis=1) < len(self.sites) // 10
        windows = range(TUNING, TUNING + WINDOWS)
        for case, silent, least in (("all report", False, 100), ("a tenth silent", tenth, 10)):
            label = self.label + case
            signals, bits = (np.where(silent, np.nan, given) for given in (self.signals, self.bits))
            theirs = {name: self.score(solve, bits, windows) for name, solve in peers.items()}
            time.sleep(1)  # the peers' threads spin for a while after their work
            seconds, error = self.score(lambda row: estimate(row).state, signals, windows)
            for name, (their_seconds, their_error) in theirs.items():
                show(f"{label}: {name}, time", 1000 * their_seconds, "ms")
                show(f"{label}: {name}, wrong cells", their_error)
            fastest, lowest = np.min(list(theirs.values()), axis=0)
            show(f"{label}: S-BLUE, time", 1000 * seconds, "ms")
            show(f"{label}: S-BLUE, wrong cells", error, most=round(lowest, 5))
            show(f"{label}: against the fastest peer", fastest / seconds, "times", least=least)
