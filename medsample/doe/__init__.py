"""Designs for computer experiments: space-filling designs, measures, kriging and augmentation."""

from medsample.doe._augment import augment, kriging_design
from medsample.doe._cluster import (
    Estimate,
    Survey,
    adaptive_lhd,
    adaptive_plhd,
    maximin_plhd,
    sequential_lhd,
)
from medsample.doe._compare import compare_designs, plot_projections
from medsample.doe._extend import extend_lhd
from medsample.doe._kriging import Kriging
from medsample.doe._latin import maximin_lhd, uncorrelated_lhd, uniform_lhd
from medsample.doe._maxpro import maxpro
from medsample.doe._measures import (
    discrepancy,
    kl_divergence,
    max_correlation,
    max_covariance,
    maxpro_measure,
    min_distance,
    phi_p,
    potential_energy,
    spanning_tree_measure,
)
from medsample.doe._minimax import minimax, minimax_distance
from medsample.doe._orthogonal import oa_lhd
from medsample.doe._regular import grid, hammersley, lattice, stratified
from medsample.doe._robust import (
    NonstationaryKriging,
    RobustSetting,
    bayesian_imse,
    robust_design,
    robust_setting,
    weighted_imse,
)
from medsample.doe._sequential import Study, sequential_design

__all__ = [
    "Estimate",
    "Kriging",
    "NonstationaryKriging",
    "RobustSetting",
    "Study",
    "Survey",
    "adaptive_lhd",
    "adaptive_plhd",
    "augment",
    "bayesian_imse",
    "compare_designs",
    "discrepancy",
    "extend_lhd",
    "grid",
    "hammersley",
    "kl_divergence",
    "kriging_design",
    "lattice",
    "max_correlation",
    "max_covariance",
    "maximin_lhd",
    "maximin_plhd",
    "maxpro",
    "maxpro_measure",
    "min_distance",
    "minimax",
    "minimax_distance",
    "oa_lhd",
    "phi_p",
    "plot_projections",
    "potential_energy",
    "robust_design",
    "robust_setting",
    "sequential_design",
    "sequential_lhd",
    "spanning_tree_measure",
    "stratified",
    "uncorrelated_lhd",
    "uniform_lhd",
    "weighted_imse",
]
