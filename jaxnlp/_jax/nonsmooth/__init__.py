"""Finding the kinks and jumps of a traced function, and evaluating it with other kinks."""

from jaxnlp._jax.nonsmooth.listing import Nonsmooth, nonsmooth_operations
from jaxnlp._jax.nonsmooth.sites import Kink, Site, Sites
from jaxnlp._jax.nonsmooth.spellings import MAX, NORM, PAIR

__all__ = ["MAX", "NORM", "PAIR", "Kink", "Nonsmooth", "Site", "Sites", "nonsmooth_operations"]
