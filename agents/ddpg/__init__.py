"""SB3's DDPG with a linear actor."""
