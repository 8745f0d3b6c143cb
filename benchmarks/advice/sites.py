"""Generated traffic for a week, with heavy-tailed popularity and sizes."""

from loadgen.workloads.patterns import BurstyWorkload
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload

_WEEK_S = 7 * 86_400
# The pattern, its Zipf exponent, objects for each request, and the law and mean of their sizes.
_SITES = {
    "small": (ZipfWorkload, 1.0, 0.0005, SizeLaw.LOGNORMAL, 60_000),
    "shop": (ZipfWorkload, 0.9, 0.05, SizeLaw.LOGNORMAL, 40_000),
    "news": (BurstyWorkload, 0.8, 0.05, SizeLaw.PARETO, 100_000),
    "archive": (ZipfWorkload, 0.6, 1.0, SizeLaw.LOGNORMAL, 200_000),
}


def sites(requests, only=None):
    for name, (pattern, alpha, share, law, mean_bytes) in _SITES.items():
        if only in (None, name):
            objects = round(share * requests)
            sizes = draw_sizes(law, mean_bytes, objects, seed=1)
            pace = {"rate_per_s": requests / _WEEK_S, "size_bytes": sizes, "seed": 1}
            yield name, pattern(alpha, objects, requests, **pace)
