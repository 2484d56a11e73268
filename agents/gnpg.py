"""Gauss-Newton policy gradient."""

import numpy as np

from cclqr_gym.validation import Array

from .batch import Batch, Estimate
from .npg import NPG

# This multiple of F is added to H, as Levenberg and Marquardt do. Undamped, the directions in which the
# advantage is noisiest converge several times more slowly than the rest.
DAMPING = 1.0


class GNPG(NPG):
    """Gauss-Newton policy gradient (Naha and Dey): NPG with H = mean(g g'), g = advantage·∇log π, in place of F.

    Advantages are standardised in H, or the step would shrink with the reward's scale. The arguments are NPG's.
    """

    def _direction(self, batch: Batch, found: Estimate) -> Array:
        size = found.gradient.size
        count = min(batch.size, max(8192, 20 * size))
        scaled = batch.xi[:, :count] * (found.advantages[:count] / (found.advantages[:count].std() or 1))
        g = (scaled[:, None] * batch.regressors(count)).reshape(size, count)
        unvisited = np.kron(np.eye(len(scaled)), np.eye(len(batch.basis)) - batch.basis @ batch.basis.T)
        H = (g @ g.T).astype(float) / count + unvisited + DAMPING * np.eye(size)
        inverse = np.linalg.inv(H)
        inverse *= np.sqrt(size) / np.linalg.norm(inverse)  # so that it passes on as much noise as F⁻¹ does
        return (inverse @ found.gradient.ravel()).reshape(found.gradient.shape)
