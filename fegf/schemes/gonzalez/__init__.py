"""Gonzalez's discrete gradient, with the derivative at the end of the step or in its middle."""

from fegf.schemes.gonzalez.endpoint import Gonzalez
from fegf.schemes.gonzalez.midpoint import GonzalezMidpoint

__all__ = ["Gonzalez", "GonzalezMidpoint"]
