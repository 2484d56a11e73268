"""The tank of tank.py as an FMU, with the draw as an input. To build Tank.fmu, `pip install pythonfmu` and run:

pythonfmu build --file examples/tank_fmu.py
"""

import math

from pythonfmu import Fmi2Causality, Fmi2Slave, Real


class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.level, self.flow, self.command, self.draw = 1.0, 20.0, 20.0, 0.0
        for name in ("command", "draw"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("level", "flow"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def do_step(self, time, dt):
        self.flow += 0.4 * (20 + 6 * math.tanh((self.command - 20) / 6) - self.flow)
        rise = dt * (self.flow - 20 * math.sqrt(self.level) - self.draw) / 1000 / (0.1 + 0.3 * self.level**2)
        self.level = max(self.level + rise, 0.0)
        return True
