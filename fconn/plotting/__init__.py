"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from fconn.plotting.curves import (
    plot_cross_validation,
    plot_curves,
    plot_lag_profile,
    plot_surface,
    plot_time_course,
)
from fconn.plotting.differences import plot_difference, plot_modules
from fconn.plotting.finding import plot_finding
from fconn.plotting.graphs import plot_circle, plot_glass_brain, plot_strength
from fconn.plotting.held_out import plot_held_out
from fconn.plotting.matrices import plot_matrix, plot_sparsity
from fconn.plotting.panels import plot_groups, plot_methods
from fconn.plotting.regions import plot_region_estimates, plot_regions
from fconn.plotting.values import plot_values

__all__ = [
    "plot_circle",
    "plot_cross_validation",
    "plot_curves",
    "plot_difference",
    "plot_finding",
    "plot_glass_brain",
    "plot_groups",
    "plot_held_out",
    "plot_lag_profile",
    "plot_matrix",
    "plot_methods",
    "plot_modules",
    "plot_region_estimates",
    "plot_regions",
    "plot_sparsity",
    "plot_strength",
    "plot_surface",
    "plot_time_course",
    "plot_values",
]
