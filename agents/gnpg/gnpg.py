"""Gauss-Newton policy gradient."""

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.agents.npg.npg import NPG
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.batch import Batch

# This multiple of F is added to H, as Levenberg and Marquardt do. Undamped, the directions in which the
# advantage is noisiest converge several times more slowly than the rest.
DAMPING = 1.0
# H is estimated from this many samples, or so many for each of its rows: more would only take time.
SAMPLES, SAMPLES_PER_ROW = 8192, 20


class GNPG(NPG):
    """Gauss-Newton policy gradient (Naha and Dey): NPG with H = mean(g g'), g = advantage·∇log π, in place of F.

    Advantages are standardised in H, or the step would shrink with the reward's scale. The arguments are NPG's.
    """

    def _inverse_metric(self, batch: Batch, estimate: GradientEstimate) -> Array:
        """H⁻¹G."""
        size = estimate.gradient.size
        count = min(batch.size, max(SAMPLES, SAMPLES_PER_ROW * size))
        scaled = batch.xi[:, :count] * (estimate.advantages[:count] / (estimate.advantages[:count].std() or 1))
        g = (scaled[:, None] * batch.regressors(count)).reshape(size, count)
        unvisited = np.kron(np.eye(len(scaled)), np.eye(len(batch.basis)) - batch.basis @ batch.basis.T)
        H = (g @ g.T).astype(float) / count + unvisited + DAMPING * np.eye(size)
        inverse = np.linalg.inv(H)
        inverse *= np.sqrt(size) / np.linalg.norm(inverse)  # so that it passes on as much noise as F⁻¹ does
        return (inverse @ estimate.gradient.ravel()).reshape(estimate.gradient.shape)
