"""Senate wins by state and year: `python -m models.senate.run`."""

from pathlib import Path

import networkx as nx
import pandas as pd

from models.shared.comparison import against_common
from models.shared.sources import NEIGHBORS, SENATE
from models.shared.study import Study, run

DEMOCRATIC = ["democrat", "democratic-farmer-labor", "democratic-nonpartisan league"]


def frame(folder: Path) -> pd.DataFrame:
    """A row a general election: `state`, `year`, and `democrat`, which is 1 if the winner stood as one."""
    lines = pd.read_csv(folder / SENATE.name, encoding="latin-1").query("stage == 'gen'")
    lines = lines.assign(democrat=lines.party.isin(DEMOCRATIC).astype(int))
    # Some states list a candidate once for each party that names them.
    race = ["state_po", "year", "special"]
    candidates = lines.groupby([*race, "candidate"], as_index=False).agg({"candidatevotes": "sum", "democrat": "max"})
    winners = candidates.loc[candidates.groupby(race).candidatevotes.idxmax()]
    return winners[["state_po", "year", "democrat"]].rename(columns={"state_po": "state"}).reset_index(drop=True)


def graphs(folder: Path) -> dict[str, nx.Graph]:
    """The `graphs` argument of a solve: which states are neighbours."""
    neighbors = nx.Graph(pd.read_csv(folder / NEIGHBORS.name).to_numpy().tolist())
    neighbors.remove_node("DC")
    return {"state": neighbors}


def main(study: Study) -> None:
    """The chance that a Democrat wins a Senate race, for each state and election year from 1976 to 2016."""
    folder = study.folder(SENATE, NEIGHBORS)
    study.keep("neighbors", nx.to_pandas_edgelist(graphs(folder)["state"]))
    fit = study.tuned("senate", study.keep("rows", frame(folder)), folds=5, graphs=graphs(folder))
    study.table("results", against_common(fit))


if __name__ == "__main__":
    run(__file__, main)
