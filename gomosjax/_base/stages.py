"""A retrieval as a chain of stages, which may be compiled as one program or one by one.

A chain only hands the results of its stages on; all arithmetic is within them. Each stage is a
function at the top of its module, and gets all that it needs as arguments.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

from gomosjax._base.xla_hints import map_used

Result = TypeVar("Result")


class Stages:
    """Runs them in place, so that `jit`, `vmap` and `grad` see one function."""

    is_one_program = True

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        return stage(*arguments)

    def each(self, stage: Callable[..., Result], shared: tuple, used: Any, *items: Any) -> Result:
        """`stage(*shared, *item)` for each item. What is `shared` must not depend on their number.

        An item that is not `used` may give zeros or anything.
        """
        # A gradient works each item out again, and does not keep the steps of all.
        return map_used(jax.checkpoint(partial(stage, *shared), prevent_cse=False), used, *items)
