"""A new window's map beside PyKrige, GSTools and scikit-learn, on Experiment 1."""

import time
from itertools import islice

import numpy as np

from fieldbit import SBlue
from fieldbit.deployment.examples import write_example
from fieldbit.deployment.folder import load
from fieldbit_codegen.build import build
from fieldbit_codegen.model.draws import draw_fields
from tests.benchmarks.report import show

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
    field, sites = deployment.config.field, deployment.sites.xy
    built = build(scratch, deployment.config).profiles
    p01, p11 = np.array([(built[p].p01, built[p].p11) for p in deployment.sites.profiles]).T
    rng = np.random.default_rng(1)
    points = np.r_[sites, field.grid.points()]
    states = np.array(list(islice(draw_fields(field, points, rng), TUNING + WINDOWS))) >= 0
    truth = states[:, len(sites) :]
    all_bits = 1.0 * (
        rng.random((len(states), len(sites))) < np.where(states[:, : len(sites)], p11, p01)
    )

    def score(solve, bits, windows):
        """(median seconds, share of wrong cells)."""
        seconds, maps = [], []
        for window in windows:
            start = time.perf_counter()
            maps.append(solve(bits[window]))
            seconds.append(time.perf_counter() - start)
        return np.median(seconds), np.mean(np.array(maps) != truth[windows])

    def bound(peer, *parameters):
        return lambda b: peer(sites[~np.isnan(b)], b[~np.isnan(b)], field.grid, *parameters)

    # Each peer gets the best of twelve settings, chosen on windows of their own.
    settings = [
        (length, nugget) for length in (0.4, 0.5, 0.6) for nugget in (0.06, 0.1, 0.14, 0.18)
    ]
    peers = {
        peer.__name__: min(
            (bound(peer, *setting) for setting in settings),
            key=lambda solve: score(solve, all_bits, range(TUNING))[1],
        )
        for peer in (pykrige, gstools, scikit_learn)
    }
    predictor = SBlue(field, sites, p01, p11).at(field.grid.points())
    tenth_silent = np.where(rng.random(all_bits.shape).argsort(axis=1) < 25, np.nan, all_bits)
    windows = range(TUNING, TUNING + WINDOWS)
    for case, bits, least in (("all report", all_bits, 100), ("a tenth silent", tenth_silent, 10)):
        theirs = {name: score(solve, bits, windows) for name, solve in peers.items()}
        time.sleep(1)  # the peers' threads spin for a while after their work
        seconds, error = score(lambda b: predictor.estimate(b).state, bits, windows)
        for name, (their_seconds, their_error) in theirs.items():
            show(f"{case}: {name}, time", 1000 * their_seconds, "ms")
            show(f"{case}: {name}, wrong cells", their_error)
        fastest, lowest = np.min(list(theirs.values()), axis=0)
        show(f"{case}: S-BLUE, time", 1000 * seconds, "ms")
        show(f"{case}: S-BLUE, wrong cells", error, most=round(lowest, 5))
        show(f"{case}: S-BLUE against the fastest peer", fastest / seconds, "times", least=least)
