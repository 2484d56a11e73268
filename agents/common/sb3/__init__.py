"""What it takes to run on Stable-Baselines3's environments, callbacks and arguments."""
