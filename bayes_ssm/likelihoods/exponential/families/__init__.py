"""The distributions of an observation given its signal."""

from .base import Family
from .categories import Multinomial, Ordinal
from .counts import Binomial, CloglogBinomial, NegativeBinomial, Poisson, ProbitBinomial
from .measurements import Gamma, Gaussian

# The first link of each family is its default.
_FAMILIES: dict[str, dict[str, Family]] = {}
for _family in (
    *(Binomial(), ProbitBinomial(), CloglogBinomial(), Poisson(), NegativeBinomial()),
    *(Gamma(), Gaussian(), Multinomial(), Ordinal()),
):
    _FAMILIES.setdefault(_family.name, {})[_family.link] = _family
_FAMILIES["bernoulli"] = _FAMILIES["binomial"]


def find_family(family: str | Family, link: str | None) -> Family:
    """Return the family of this name and link, or the user's own."""
    if isinstance(family, Family):
        links = {family.link: family}
    elif isinstance(family, str) and family in _FAMILIES:
        links = _FAMILIES[family]
    else:
        raise ValueError(
            f"family must be one of {sorted(_FAMILIES)} or a bs.Family, not {family!r}"
        )
    if link is not None and link not in links:
        raise ValueError(f"link must be one of {list(links)} for this family, not {link!r}")
    return links[link or next(iter(links))]
