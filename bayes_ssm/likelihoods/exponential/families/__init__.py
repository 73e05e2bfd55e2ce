"""The distributions of an observation given its signal."""

from .base import Family
from .categories import Multinomial, Ordinal
from .counts import Binomial, CloglogBinomial, NegativeBinomial, Poisson, ProbitBinomial
from .measurements import Gamma, Gaussian

# The first link of each family is its default.
_FAMILIES: dict[str, dict[str, Family]] = {
    "binomial": {"logit": Binomial(), "probit": ProbitBinomial(), "cloglog": CloglogBinomial()},
    "poisson": {"log": Poisson()},
    "negative_binomial": {"log": NegativeBinomial()},
    "gamma": {"log": Gamma()},
    "gaussian": {"identity": Gaussian()},
    "multinomial": {"logit": Multinomial()},
    "ordinal": {"logit": Ordinal()},
}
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
