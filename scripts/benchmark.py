"""Accuracy, speed and memory: `python scripts/benchmark.py [NAME ...]`.

The peers come from `pip install ".[bench]"`. docs/performance.md describes each measurement.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

from benchmarks import (
    accuracy,
    design,
    devices,
    files,
    learning,
    measures,
    networks,
    populations,
    published,
    recourse,
    reliability,
    risk,
    roads,
    settling,
    small,
    solving,
    studies,
)

BENCHMARKS = {
    "cvar": risk.cvar,
    "algorithm1": learning.algorithm1,
    "own-learner": learning.own_learner,
    "market": learning.market,
    "accuracy": accuracy.catalogue,
    "thin-tails": accuracy.thin_tails,
    "zero-sum": accuracy.zero_sum,
    "prices": accuracy.prices,
    "zeroth-order": accuracy.zeroth_order,
    "two-point": accuracy.two_point,
    "asynchrony": accuracy.asynchrony,
    "process": accuracy.process,
    "settled": settling.settling,
    "settled-generated": settling.generated,
    "rules": networks.rules,
    "newsvendor": networks.newsvendor,
    "adam": networks.adam,
    "own-limit": networks.own_limit,
    "minibatch": networks.minibatch,
    "sobol": learning.sobol,
    "streaming": learning.streaming,
    "agents": learning.agents,
    "ranks": learning.ranks,
    "million-ranks": learning.million_ranks,
    "gpu": devices.gpu,
    "random-games": reliability.random_games,
    "all-families": reliability.all_families,
    "small-games": small.small_games,
    "one-agent": small.one_agent,
    "bootstrap": small.bootstrap,
    "small": solving.small,
    "solve": solving.one_fund,
    "funds": solving.three_funds,
    "cvar-limit": solving.cvar_limit,
    "kinked-limits": solving.kinked_limits,
    "cars": solving.cars,
    "wide": solving.wide,
    "roads": roads.networks,
    "city": roads.city,
    "million": populations.million,
    "fleet": populations.fleet,
    "graph": populations.graph,
    "ring": populations.ring,
    "million-streaming": populations.streaming,
    "solve-scale": solving.scale,
    "year": recourse.year,
    "decade": recourse.decade,
    "admm": recourse.admm,
    "tree": recourse.tree,
    "random-markets": reliability.random_markets,
    "nodal": published.nodal,
    "storage-year": published.storage_year,
    "brazil": published.brazil,
    "brazil-all": published.brazil_all,
    "philpott": studies.philpott,
    "risk-markets": studies.risk_markets,
    "households": studies.households,
    "expansion": studies.expansion,
    "random-risks": reliability.random_risks,
    "published-nested": measures.published,
    "securities": measures.securities,
    "three-equilibria": measures.three_equilibria,
    "nested": measures.nested,
    "evar": measures.evar,
    "learned-measures": measures.learned,
    "nearby": design.nearby,
    "backward": design.backward,
    "tolls": design.tolls,
    "inverse": design.inverse,
    "reader": files.reader,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--data", help="a file of prices for the funds; default: simulated returns")
    parser.add_argument("--roads", help="a folder with SiouxFalls, Anaheim and Barcelona as TNTP")
    parser.add_argument("--hours", help="a year of load, wind and sun; default: simulated ones")
    parser.add_argument("--shared", help="a folder with networks/, storage_year/ and brazil/")
    parser.add_argument("--earlier", help="a checkout of an earlier release, to compare speed with")
    parser.add_argument("--first-seed", type=int, default=0, help="of the random games")
    args = parser.parse_args()
    for name in set(args.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {name!r}")
    for name in args.names or BENCHMARKS:
        print(f"{name}:", flush=True)
        try:
            for line in BENCHMARKS[name](args):
                print(f"  {line}", flush=True)
        except ModuleNotFoundError as error:
            print(f'  the rest needs {error.name}: pip install ".[bench]"')
