"""Random distortions of the inputs."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class Augment:
    """A `transform` that gives the images in a batch `(inputs, ...)` random affine warps.

    It works on flattened, preprocessed images: what moves in from outside takes the image's darkest
    value, and the image keeps its Euclidean norm. Up to 16 neighbours in the shuffled batch share a
    warp, which turns a gather of single pixels into one of vectors.

    Attributes:
        shape: Height and width.
        shift: The largest shift, in pixels. By default 1.5.
        rotation: The largest rotation, in degrees. By default 10.
        stretch: The largest relative stretch along each axis, and the largest shear. By default
            0.1.
        share: The fraction of images that are warped, by default all. The rest stay as sharp as
            test images.
    """

    shape: tuple[int, int]
    shift: float = 1.5
    rotation: float = 10.0
    stretch: float = 0.1
    share: float = 1.0

    def __call__(self, key: Array, batch: tuple[Array, ...]) -> tuple[Array, ...]:
        """Warp a batch.

        Args:
            key: The source of the warps.
            batch: A tuple whose first array is the images, `(B, height × width)`.

        Returns:
            The same tuple, with the images warped.

        Raises:
            ValueError: If the rows are not flattened images of this `shape`.
        """
        images, *rest = batch
        if images.shape[1:] != (math.prod(self.shape),):
            raise ValueError(f"inputs {images.shape} are not flattened {self.shape} images")
        groups = images.reshape(-1, math.gcd(len(images), 16), images.shape[1]).swapaxes(1, 2)
        draws = jax.random.uniform(key, (len(groups), 7), images.dtype, -1, 1)
        warped = jax.vmap(jax.vmap(self._warp, in_axes=(1, None), out_axes=1))(groups, draws)
        return (warped.swapaxes(1, 2).reshape(images.shape), *rest)

    def _warp(self, image: Array, draw: Array) -> Array:
        draw = jnp.where(jnp.abs(draw[6]) <= self.share, draw, 0)
        (dy, dx), (sy, sx, shear) = self.shift * draw[:2], self.stretch * draw[2:5]
        angle = math.radians(self.rotation) * draw[5]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        cy, cx = ((side - 1) / 2 for side in self.shape)
        y, x = jnp.indices(self.shape, image.dtype)
        y, x = (1 + sy) * (y - cy), (1 + sx) * (x - cx) + shear * (y - cy)
        source = [cos * y - sin * x + cy + dy, sin * y + cos * x + cx + dx]
        dark = image.min()
        warped = jax.scipy.ndimage.map_coordinates(image.reshape(self.shape) - dark, source, 1)
        warped = warped.ravel() + dark
        return warped * jnp.sqrt(jnp.sum(image**2) / jnp.maximum(jnp.sum(warped**2), 1e-30))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InputNoise:
    """A `transform` that adds Gaussian noise to the inputs, so a small table is not memorised.

    Attributes:
        deviation: The standard deviation of the noise, in the units of the batch's inputs.
    """

    deviation: float

    def __call__(self, key: Array, batch: tuple[Array, ...]) -> tuple[Array, ...]:
        """Add independent noise to every input of a batch.

        Args:
            key: The source of the noise.
            batch: A tuple whose first array is the inputs, `(B, inputs)`.

        Returns:
            The same tuple, with noisy inputs.
        """
        inputs, *rest = batch
        return (inputs + self.deviation * jax.random.normal(key, inputs.shape, inputs.dtype), *rest)
