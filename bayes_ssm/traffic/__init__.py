"""Traffic flow: the LWR model, densities from sparse sensors, and switching speeds."""

from .distributions import Densities, Speeds
from .flow import Diagram, godunov, shock_speeds
from .road import Road
from .speed import SwitchingSpeed

__all__ = ["Densities", "Diagram", "Road", "Speeds", "SwitchingSpeed", "godunov", "shock_speeds"]
