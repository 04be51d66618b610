"""Messages speak in the user's names and units, and offer remedies that are open to them."""

import pickle
from dataclasses import replace

import numpy as np
from scipy import stats

from medsample._target.parameters import describe_parameters
from medsample._target.wording import Wording


def _scale(points):
    return {"sigma": np.exp(points[:, 0]), "w": points[:, 1:]}


def test_points_are_shown_by_name_and_in_the_users_units():
    point = np.array([0.0, 0.5, 2.0])
    plain = describe_parameters(x0=point)
    assert plain.show(point) == "[0.0, 0.5, 2.0]"
    assert replace(plain, names=("a", "b", "c")).show(point) == "(a=0.0, b=0.5, c=2.0)"
    adapted = pickle.loads(pickle.dumps(replace(plain, wording=Wording(variables=_scale))))
    assert adapted.show(point) == "(sigma=1.0, w=[0.5, 2.0])"


def test_a_prior_is_not_told_to_pass_bounds():
    assert "bounds" in describe_parameters(bounds=[(0, 1)]).wording.limit
    assert "bounds" not in describe_parameters(prior=[stats.norm()]).wording.limit
