"""A stabilised explicit scheme, relaxed onto the energy equality."""

from fegf.schemes.chebyshev.scheme import Chebyshev

__all__ = ["Chebyshev"]
