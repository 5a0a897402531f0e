"""Tells the user what is amiss with a run, in the terms of their own flow."""

import math

import numpy as np

from fegf.core.functional import State
from fegf.core.layout import Layout
from fegf.errors import InputError


class Advisor:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def check_start(self, state: State, end: float) -> None:
        """Refuse an initial state at which the flow is not defined, and give notice of likely mistakes."""
        if not math.isfinite(state.energy) or self.layout.any(~np.isfinite(state.derivative)):
            raise InputError(
                f"the energy or its derivative is not finite at the initial state{self.locate_fault(state)}. "
                "Start where it is defined, and look for a logarithm, root or division of a bad value."
            )

    def locate_fault(self, state: State) -> str:
        return ""

    def inspect(self, state: State) -> None:
        """Give notice of what an accepted state shows to be amiss."""

    def known_roughness(self) -> str:
        """For a run that crawls or fails: what is not smooth in this flow, with the remedy."""
        return ""

    def is_rough(self) -> bool:
        """Whether the flow may have a kink, or a bound on its domain. A high order then gains nothing."""
        return False

    def hidden_error(self) -> Exception | None:
        """For a step that has failed: what a user's callable raised on the way, if it did."""
        return None
