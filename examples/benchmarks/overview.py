"""The README's table: what each method is worth in each of the user's cases."""

from __future__ import annotations

import pandas as pd

from examples.benchmarks import answers, bands, gradient_free, tails
from examples.options import study_parser

_OURS = "model=", "log_density=", "propagate", "predict"
_NO_PEERS = "stride", "full chain", "thin_psp", *_OURS


def _row(worth: pd.Series) -> dict[str, object]:
    """From each method's worth. A peer that is not installed is left out."""
    peers = worth.drop(list(_NO_PEERS), errors="ignore")
    return {
        "stride": worth["stride"],
        "full chain": worth["full chain"],
        "best peer": peers.max(),
        "mcmc-psp": worth[worth.index.isin(_OURS)].item(),
        "which peer": peers.idxmax() if len(peers) else "none",
    }


def main(quick: bool) -> None:
    """Print the tables of four benchmarks, and then the one that sums them up."""
    smooth = answers.print_worth(quick)["overall"]
    smooth = smooth.xs(smooth.index.get_level_values("n").max(), level="n")
    sticky = gradient_free.print_worth(quick)["overall"]
    sticky = sticky.xs(sticky.index.get_level_values("n").max(), level="n")
    band = bands.print_worth(quick)["y"].filter(regex=", predict$")
    band = band.rename(lambda name: name.removesuffix(", predict"))
    rows = {
        "band": _row(band.rename({"all draws": "full chain", "thin_psp": "predict"})),
        "small chance": _row(tails.worth(tails.SIMULATORS, 60, 1 if quick else 30)),
        "NUTS": _row(smooth["parameters"]),
        "sticky chain": _row(sticky),
    }
    print(pd.DataFrame.from_dict(rows, "index").to_string(float_format="{:,.0f}".format))


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
