"""The schedule by which one chain of a free system tunes its moves."""

from contextlib import suppress

import numpy as np

from .moves import DEPTH, Moves, SystemMode
from .pilots import FAILURES, Pilot, Setting, log_mass_bounds, rival_starts
from .sweeps import SystemDraw

# Each pilot makes this many draws for one of the chain's.
PILOT_DRAWS = 2
# A shorter tuning looks for no other modes.
LEAST_FOR_RIVALS = 100
# The first half of the tuning has short windows and short trajectories, to get to the bulk.
FIRST_WINDOW, GROWTH, EARLY_DEPTH = 6, 2, 6
# In the second half the fits come at these shares of the whole, each to all draws since the bulk.
LATE_FITS, IN_THE_BULK = (0.5, 0.6, 0.72, 0.87), 0.42
# After the first few windows, a fit compares this many charts.
CHARTS, WINDOWS_WITH_ONE_CHART = 4, 3
# A pilot stops once its height, even if it goes on rising for some windows, is far below the best.
# Heights are rough at first, so "far" shrinks after some windows.
WINDOWS_AHEAD, FAR_BELOW_AT_FIRST, FAR_BELOW, ROUGH_WINDOWS = 3, 20.0, 11.0, 6
# No more pilots than this go on after the windows named, and a mode less likely than this is left.
MOST_PILOTS, LEAST_MASS = {2: 6, 4: 4, 8: 3}, 1e-3
# A stored draw has about this many leapfrog steps, in no more than so many trajectories.
STEPS_A_DRAW, MOST_TRAJECTORIES = 100, 4


def _fits(total: int) -> dict[int, int]:
    """Return the times at which the pilots refit, and how many draws each fit looks back on."""
    late = [round(share * total) for share in LATE_FITS]
    fits, time, window = {0: FIRST_WINDOW}, FIRST_WINDOW, FIRST_WINDOW
    while time + window <= late[0]:
        fits[time] = window
        window += GROWTH
        time += window
    for time in late:
        if time >= 2 * FIRST_WINDOW:
            fits[time] = max(time - round(IN_THE_BULK * total), FIRST_WINDOW)
    return fits


class Tuning:
    """Pilots race from several starts. Those left at the end are the modes of the chain."""

    def __init__(self, length: int, start: SystemDraw, setting: Setting) -> None:
        self._total, self._done, self._windows = PILOT_DRAWS * length, 0, 0
        self._fits = _fits(self._total)
        starts = [start]
        if length >= LEAST_FOR_RIVALS:
            with suppress(*FAILURES, ValueError):  # a record may be too short for them
                starts.extend(rival_starts(setting.problem, setting.has_offset))
        self._pilots = []
        for system in starts:
            draws = [system]
            with suppress(*FAILURES):
                for _ in range(2 * FIRST_WINDOW):
                    draws.append(setting.sweep(draws[-1]))
            self._pilots.append(Pilot(draws))

    def advance(self, setting: Setting, rng: np.random.Generator) -> SystemDraw:
        """Move every pilot on, and return the best one's system."""
        for _ in range(PILOT_DRAWS):
            if self._done in self._fits:
                charts = CHARTS if self._windows >= WINDOWS_WITH_ONE_CHART else 1
                for pilot in self._pilots:
                    pilot.refit(self._fits[self._done], charts, setting, rng)
                self._thin_out()
                self._windows += 1
            depth = EARLY_DEPTH if self._done < LATE_FITS[0] * self._total else DEPTH
            for pilot in self._pilots:
                pilot.advance(depth, setting, rng)
            self._done += 1
        return self._pilots[0].draws[-1]

    def _thin_out(self) -> None:
        """Put the best pilot first, and stop those that are hopeless or repeat a better one."""
        ranked = sorted(self._pilots, key=lambda pilot: -pilot.height)
        kept = ranked[:1]
        least = kept[0].height - (
            FAR_BELOW_AT_FIRST if self._windows < ROUGH_WINDOWS else FAR_BELOW
        )
        for pilot in ranked[1:]:
            hope = pilot.height + WINDOWS_AHEAD * max(pilot.height - pilot.last_height, 0)
            if hope > least and not any(x.covers(pilot) for x in kept):
                kept.append(pilot)
        self._pilots = kept[: MOST_PILOTS.get(self._windows)]

    def finish(self, setting: Setting, rng: np.random.Generator) -> tuple[SystemDraw, Moves | None]:
        """Return a system in the likeliest mode, and the moves, if any coordinates were found."""
        pilots = [pilot for pilot in self._pilots if pilot.lengths]
        found = [
            (SystemMode(x.region, x.settled_step), x.draws) for x in pilots if x.region is not None
        ]
        if not found:
            return self._pilots[0].draws[-1], None
        masses = np.zeros(len(found))
        for i in range(1, len(found)):
            masses[i] = pilots[i].height - pilots[0].height
            if setting.log_weight is None:  # the bounds know only the MNIW prior
                bounds = log_mass_bounds(found[0], found[i], setting.problem, rng)
                masses[i] = np.clip(masses[i], *bounds)
        modes = [
            mode._replace(log_mass=mass)
            for (mode, _), mass in zip(found, masses - masses.max(), strict=True)
            if mass > np.log(LEAST_MASS)
        ]
        best = pilots[masses.argmax()]
        trajectories = np.clip(round(STEPS_A_DRAW / np.mean(best.lengths)), 1, MOST_TRAJECTORIES)
        return best.draws[-1], Moves(modes, int(trajectories))
