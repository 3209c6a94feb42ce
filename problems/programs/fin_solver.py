"""A stand-in for a commercial solver: `python fin_solver.py INPUT OUTPUT`.

It reads `name = value` lines that describe a heat sink with straight fins in still air, and writes
its temperature rise and mass. The heat transfer between the fins follows Bar-Cohen and Rohsenow,
"Thermally Optimum Spacing of Vertical, Natural Convection Cooled, Parallel Plates".
"""

import math
import sys
from pathlib import Path

MATERIALS = {"aluminium": (200, 2700), "copper": (390, 8900), "graphite": (140, 1800)}
"""Conductivity in W/(m K), and density in kg/m³."""
WIDTH, LENGTH, BASE, POWER = 0.1, 0.1, 0.003, 20.0
AIR_CONDUCTIVITY, BUOYANCY = 0.027, 7.5e7


def solve(material: str, fins: int, thickness: float, height: float) -> tuple[float, float]:
    """Lengths are in metres."""
    conductivity, density = MATERIALS[material]
    gap = (WIDTH - fins * thickness) / (fins - 1)
    if gap < 0.002:
        sys.exit("the fins are too close to mesh")
    rise = 50.0
    for _ in range(200):
        rayleigh = BUOYANCY * rise * gap**4 / LENGTH
        film = AIR_CONDUCTIVITY / gap / math.sqrt(576 / rayleigh**2 + 2.873 / rayleigh**0.5)
        decay = math.sqrt(2 * film / (conductivity * thickness))
        area = LENGTH * (2 * fins * math.tanh(decay * height) / decay + (fins - 1) * gap)
        rise = math.sqrt(rise * POWER / (film * area))
    return rise, density * LENGTH * (WIDTH * BASE + fins * thickness * height)


if __name__ == "__main__":
    given = dict(line.split(" = ") for line in Path(sys.argv[1]).read_text().splitlines())
    sizes = (float(given[name]) / 1000 for name in ("thickness_mm", "height_mm"))
    rise, mass = solve(given["material"], int(given["fins"]), *sizes)
    Path(sys.argv[2]).write_text(f"rise_K = {rise:.6g}\nmass_kg = {mass:.6g}\n")
