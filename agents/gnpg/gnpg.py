"""Gauss-Newton policy gradient."""

from cclqr_gym.agents.npg.npg import NPG


class GNPG(NPG):
    """Gauss-Newton policy gradient (Naha and Dey): NPG with `metric=GaussNewton()`. The other arguments are NPG's."""

    _gauss_newton = True
