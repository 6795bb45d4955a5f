"""Delay laws, and their integrals."""

from aoi_env.laws.parametric import Constant, Exponential, Gamma, LogNormal, Lomax, ScipyLaw, Uniform, Weibull

# Stored pickles of scenarios look for the laws here.
__all__ = ["Constant", "Exponential", "Gamma", "LogNormal", "Lomax", "ScipyLaw", "Uniform", "Weibull"]
