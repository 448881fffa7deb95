"""The array type of shape annotations such as `Float[Array, "L B"]`.

Arrays are NumPy's on the host and JAX's under a transformation. Input is checked before JAX is
imported, so at run time `Array` names neither, and jaxtyping goes by shape and dtype alone.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import jax
    import numpy as np

    Array: TypeAlias = jax.Array | np.ndarray
else:
    Array = Any

# An array from one of the model's records, after it has been copied from JAX to NumPy. Type
# checkers cannot follow that copy, so the code that works on results uses this looser type.
HostArray: TypeAlias = Any
