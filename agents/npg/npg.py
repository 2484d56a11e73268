"""Natural policy gradient."""

from typing import Any

from cclqr_gym import InputError
from cclqr_gym.agents.common.estimation.limits import NotLinear
from cclqr_gym.agents.common.on_policy_algorithm import Samplers
from cclqr_gym.agents.common.start import max_exploration
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import size_of_cost

from .base import BaseNPG
from .choice import Parts, returned
from .state import Training
from .steps import progress
from .update import Update


class NPG(BaseNPG):
    """Natural policy gradient: Algorithm 1 of Naha and Dey (arXiv 2403.16767), for u = -Kx + noise.

    A linear policy is for holding a plant near a set point, and needs Box spaces. On this package's own environment
    it collects in large batches. After `learn`, see `controller` and `status` and, with a delta, `lam` and `verdict`.
    The parts come from `cclqr_gym.agents.parts`. The learner runs its own copies of them, which are in `parts`.

    Args:
        policy: "LinearPolicy".
        env: An environment, its id, or a `VecEnv`.
        initial_gain: A stabilising K or `Controller`. By default the problem's, or else one found by interaction.
        exploration: The noise's standard deviation on each input. By default the problem's, or else adapted.
        affine: Learn an offset too: u = -Kx + offset.
        delta: Ignore the environment's multiplier, and search for the one that gives this risk.
        paper: Run the algorithm as it is printed, and for a delta Algorithm 3. This chooses every part.
        estimator: Of the gradient. By default `PairedNoise` for a fixed exploration and `SmoothedRisk` for any other,
            where they can work, and otherwise `LikelihoodRatio`.
        critic: A `Critic`, or "quadratic" (the default), or "mlp".
        metric: `Fisher` by default.
        step_rule: `NewtonStep` by default. `step_size` is short for `NormalisedStep` of that size.
        exploration_rule: `FixedExploration` where an exploration is given, and otherwise `AdaptiveExploration`.
        backtracking: Take back updates that the data show to be bad, as by default. If not, divergence ends the run.
        averaging: `TailAverage` by default. `average` is short for that, "tail", or for `BestAverage`, "best".
        multiplier_rule: `PIControl` by default. `schedule` is short for that, "pi", or for `ClippedAscent`, "paper".
        batch_size: Steps for each update, rounded up to a whole step of every copy: of 512 or more on this package's
            own environment. By default it grows with the run and with the loop's slowness; with `paper` it is 16,384.
        n_steps: The batch's size as Stable-Baselines3 gives it: in steps of each environment.
        gamma: The discount. By default none, or 0.99 with `paper` or if episodes terminate.
        gae_lambda: The paper's η. By default it suits the critic, and is larger if the state is hidden.
        history: The past steps whose observations and actions the policy sees too. By default it suits the
            problem's sensors and delays, and is 0 on any other environment.
        overtime: A run that has not converged by `total_timesteps` goes on, up to this multiple of it.
        tolerance: End before `total_timesteps`, once the predicted improvement is under this share of the cost.
    """

    def _run_iteration(self, samplers: Samplers) -> dict[str, Any]:
        training, parts, scalars = self._state.training, self.parts, {}
        assert training is not None
        if collected := self._collect_rollouts(parts, training, samplers.training):
            update, step = self._update(parts, training, *collected)
            scalars = update.scalars(step) | self._follow_up(parts, training, update, step, samplers)
        elif parts.backtracking:
            training.iterate = training.backtracking.roll_back()
            samplers.reset()
        else:
            training.diverged = True
        self._deliver_average(parts, training, samplers.training.copies)
        weights = training.averaged(parts.averaging).weights
        self._state.milestones = self._state.milestones.after(self.num_timesteps, weights)
        if self.exact_reference is not None and self.logger.output_formats:  # `exact/` is of the iterates' average
            scalars["iterate/spectral_radius"] = self.exact_reference.spectral_radius(self.iterate, self.policy.filter)
        return scalars | {"train/steps_taken_back": self.setbacks}

    def _update(self, parts: Parts, training: Training, batch: Batch, rewards: Array) -> tuple[Update, Array]:
        """One pass of Algorithm 1."""
        iterate = training.iterate

        advantages = parts.critic.fit(batch, rewards, *self._gamma_and_eta(training, parts.critic))  # Â, and φ's step
        estimate = parts.estimator.gradient(batch, returned(parts.critic, advantages, (batch.size,)), iterate)  # G
        update = training.measured(self._n_updates, batch, estimate)
        direction = returned(parts.metric, parts.metric.direction(batch, estimate), estimate.gradient.shape)  # F⁻¹G
        step_size = parts.step_rule.step_size(update, direction) if estimate.gradient.any() else 0.0
        step = training.backtracking.step_scale * returned(parts.step_rule, step_size, ()) * direction
        iterate.move(step, batch)  # θ ← θ + step

        return update, step

    def _collect_rollouts(self, parts: Parts, training: Training, sampler: Sampler) -> tuple[Batch, Array] | None:
        """A batch and its rewards, or None if it shows that the last step was bad."""
        iterate, sampler.paired = training.iterate, training.paired
        size = self.batch_size or training.batch_size(sampler, parts.critic, self.paper, bool(self.tolerance))
        rollout, xi = sampler.collect(iterate.actor, size)
        if rollout.diverged.any():
            return None
        batch = Batch(rollout, xi, training.prior.target, self.affine)
        rewards = parts.estimator.rewards(batch, iterate)
        if parts.backtracking and training.backtracking.rejects(iterate, batch, rewards):
            return None
        training.backtracking.remember(iterate, batch, rewards)
        iterate.observe_correlation_time(batch)
        training.episodic |= bool(rollout.terminated.any())
        return batch, rewards

    def _follow_up(
        self, parts: Parts, training: Training, update: Update, step: Array, samplers: Samplers
    ) -> dict[str, Any]:
        """Average the iterates, and move the multipliers, the smoothed risks and the exploration. It returns curves."""
        iterate, batch, rule = training.iterate, update.batch, parts.multiplier_rule
        # With smoothed risks, the exploration is too wide to leave the batch's own return and curves any meaning.
        scalars = iterate.scalars(batch.rollout) if iterate.risks is None else {}
        training.add_to_average(update, scalars.get("rollout/return", iterate.plain_return), parts.averaging)

        plain = None
        if iterate.risks is not None or (iterate.search is not None and not rule.primal_dual):
            plain = samplers.evaluation.collect(iterate.actor.deterministic(), iterate.evaluation_share * batch.size)[0]
        training.cost = size_of_cost(plain or batch.rollout)
        if iterate.search is not None:  # Algorithm 3
            iterate.move_multipliers(rule, plain or batch.rollout, progress(update, step))
            scalars["multiplier/risk_without_exploration"] = None if plain is None else iterate.search.risk
        elif plain is None:
            training.exploring_risk = scalars["rollout/risk"]

        if plain is not None and iterate.risks is not None:
            scalars |= iterate.scalars(plain)
            iterate.plain_return = scalars["rollout/return"]
            try:
                iterate.risks = iterate.risks.updated(batch.rollout, plain, self.delta, self.affine)
            except NotLinear as cause:
                if self.estimator is not None:
                    raise InputError(f"{type(self.estimator).__name__} cannot be used here: {cause}") from None
                training.restart_with_indicators(update.actor.weights)
                samplers.reset()
                return scalars

        if not parts.exploration_rule.is_fixed:
            stretch = parts.exploration_rule.stretch(update, iterate, training.reward_scale(update))
            iterate.stretch_exploration(stretch, max_exploration(samplers.training))
        return scalars
