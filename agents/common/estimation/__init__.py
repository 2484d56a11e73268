"""From a rollout to advantages and the policy gradient."""
