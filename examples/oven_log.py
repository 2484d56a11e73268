"""Write the log of a simulated curing oven, such as examples/oven.csv, for `cclqr fit`.

python examples/oven_log.py [FILE]
"""

import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

ROWS, STEP, ROOM = 6000, timedelta(seconds=10), 20.0
# The heating element and the air, in °C above the room, under the heater's power in per cent.
# Only the air is logged, and the power reaches the element two steps late.
A = np.array([[0.80, 0.12], [0.10, 0.84]])
B, DELAY = np.array([0.10, 0.0]), 2


def write_log(path: Path, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    power = np.repeat(rng.uniform(20, 80, ROWS // 5), 5).round(1)
    # Cool parts go in now and then, so the air's noise is skewed.
    noise = rng.normal(0, [0.2, 0.35], (ROWS, 2)) - np.outer(rng.random(ROWS) < 0.05, [0, 1.0])
    x, start = np.array([40.0, 25.0]), datetime(2025, 3, 3, 6)
    lines = ["Oven 2, heater test", "Time,Heater (%),Air (°C)"]
    for i, (u, w) in enumerate(zip(power, noise, strict=True)):
        lines.append(f"{start + i * STEP},{u},{ROOM + x[1]:.2f}")
        x = A @ x + B * power[max(i - DELAY, 0)] + w
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    file = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/oven.csv")
    write_log(file)
    print(f"Wrote {file}")
