"""The result of `tune`. This module is imported late, since python-control is slow to load."""

import control
import xarray as xr

from .controllers import sampled_pid


class TunedController(control.TransferFunction):
    """``pid(kp, ti, td)`` at the plant's sample time, with the check that it passed.

    Attributes
    ----------
    kp, ti, td : float
        The settings, with times in the units of ``dt``.
    share : float
        The share of the held-out draws in which the loop is stable and meets both margins. It is
        NaN if there was only one draw.
    held_out : xarray.DataArray
        Over (chain, draw): true for the draws that the search did not use.
    """

    def __init__(
        self, kp: float, ti: float, td: float, dt: float, share: float, held_out: xr.DataArray
    ) -> None:
        super().__init__(*sampled_pid(kp, ti, td, dt), dt)
        self.kp, self.ti, self.td = float(kp), float(ti), float(td)
        self.share, self.held_out = float(share), held_out

    def __repr__(self) -> str:
        settings = f"kp={self.kp:.4g}, ti={self.ti:.4g}"
        if self.td:
            settings += f", td={self.td:.4g}"
        check = "tuned on the only draw"
        if count := int(self.held_out.sum()):
            check = f"meets the margins in {self.share:.1%} of {count:,} held-out draws"
        return f"pid({settings}) at dt = {self.dt:g}: {check}"

    def __str__(self) -> str:
        return repr(self)

    def _repr_html_(self) -> None:
        """Have a notebook show the settings, and not the polynomials."""

    def _repr_markdown_(self) -> None:
        """Have a notebook show the settings, and not the polynomials."""
