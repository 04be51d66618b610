import numpy as np

import medsample as ms
from medsample._api.targets import find_adapter


def standard_normal(x):
    """Normalised, so log Z is 0."""
    return -(x**2 + np.log(2 * np.pi)).sum(axis=-1) / 2


def normal_draws(shape=(4, 500, 2), seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def bridge(draws, target=standard_normal, **keywords):
    settings = {"random_seed": 0, "progressbar": False}
    if not find_adapter(target):
        settings["vectorized"] = True
        if not {"bounds", "prior"} & set(keywords):
            settings["x0"] = np.zeros(2)
    return ms.bridge_sampling(draws, target, **settings | keywords)


def assert_close(evidence, truth, within):
    """Right by the stated tolerance and by its own error."""
    assert evidence.reliable, evidence.reason
    assert abs(evidence.log_z - truth) < min(within, 4 * evidence.se)
