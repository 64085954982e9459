"""A cluster as a place where the work is done."""

from collections.abc import Callable, Sequence

from stratdsl.cluster.crew import Crew
from stratdsl.cluster.statistics import ClusterStatistics
from stratdsl.cluster.table import ClusterTable, read_table
from stratdsl.compiler.machine import Machine, Statistics
from stratdsl.data.columns import Block, Column
from stratdsl.data.readers import Source
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.support.progress import Progress
from stratdsl.terms.losses.summary import Summary


class Cluster(Machine):
    def __init__(self, crew: Crew) -> None:
        self.crew = crew

    def read(self, source: Source, columns: Sequence[Column], from_file: bool, progress: Progress) -> Table:
        return read_table(self.crew, source, columns, from_file, progress)

    def summarize(self, table: Table, function: Callable[[Block], Summary], rows: Array) -> Statistics:
        assert isinstance(table, ClusterTable)
        return ClusterStatistics(table.map(function), rows)

    def memory(self) -> float:
        """The shards are of about one size, so the smallest worker sets the limit."""
        return len(self.crew.workers) * self.crew.memory_each()

    def notes(self) -> list[str]:
        return self.crew.notes()
