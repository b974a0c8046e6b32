"""Whether a prior's bound, and not the data, sets an end of the posterior."""

from collections.abc import Mapping

from .._arrays import Array
from .._problem.priors import Parameters
from .._weights import weighted_mean_and_std
from .finding import Finding, judged

# Of the posterior, within half an sd of the bound. A plateau that runs up to it has 14% there, and
# a normal that it cuts off 1.5 sds from the centre has 8%.
_PRESSING = 0.1


def prior_bounds(arrays: Mapping[str, Array], priors: Parameters) -> list[Finding]:
    """It is judged by the share of the prior below each draw, in which any prior is flat."""
    found, weights = [], arrays["posterior_weight"]
    for k, name in enumerate(priors.names):
        if (bounds := priors.hard_bounds(k)) == (None, None):
            continue
        shares = priors.shares_below(k, arrays["posterior_sample"][:, k])
        reach = weighted_mean_and_std(shares, weights)[1] / 2
        found += [
            f"{name} at {bound:g}"
            for bound, gaps in zip(bounds, (shares, 1 - shares), strict=True)
            if bound is not None and weights[gaps < reach].sum() > _PRESSING
        ]
    places = ", ".join(found[:6]) + ", ..." * (len(found) > 6)
    return [judged("prior_bound", False, places=places)] * bool(found)
