"""Run the user's own simulator on a task: a Gymnasium environment or an FMU, in worker processes."""
