"""Send small grids along the paths that only large and strained ones take."""

from contextlib import ExitStack
from unittest.mock import patch

from gridwatch.bounds.proof import general_form
from gridwatch.bounds.proof.enclosure import Expansion
from gridwatch.bounds.proof.intersection import Intersection


def forced(intersection=False, tail=False):
    stack, prove = ExitStack(), Expansion.prove
    if intersection:
        stack.enter_context(
            patch.object(
                Expansion,
                "prove",
                lambda self, *rest: prove(self, *rest) if isinstance(self, Intersection) else None,
            )
        )
    if tail:
        stack.enter_context(patch.object(general_form, "_MOST_BYTES_KEPT", 1000))
    return stack
