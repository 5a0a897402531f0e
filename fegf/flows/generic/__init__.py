"""GENERIC flows, u′ = L·DE − K·Dφ, which keep E and lower φ."""

from fegf.flows.generic.chart import GenericChart
from fegf.flows.generic.flow import GenericFlow
from fegf.flows.generic.structure import Structure

__all__ = ["GenericChart", "GenericFlow", "Structure"]
