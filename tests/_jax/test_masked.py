import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.masked import map_where


def test_map_where_equals_a_masked_map_under_vmap_and_grad():
    def sparse(scale, x):
        return map_where(lambda rows: scale * jnp.sin(rows), x[:, 0] > 0.5, x, 4)

    def dense(scale, x):
        return jnp.where(x[:, :1] > 0.5, scale * jnp.sin(x), 0.0)

    x = np.random.default_rng(0).normal(size=(3, 19, 2))
    x[0] = -1.0  # needs nothing

    def value_and_gradients(f):
        total = jax.value_and_grad(lambda s, x: jnp.sum(f(s, x) ** 2), argnums=(0, 1))
        return jax.tree.leaves(jax.jit(jax.vmap(total, (None, 0)))(2.0, x))

    for ours, plain in zip(value_and_gradients(sparse), value_and_gradients(dense), strict=True):
        np.testing.assert_allclose(ours, plain)
