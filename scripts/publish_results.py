"""Write the manual's tables and figures of results, from the runs in the package.

    python scripts/publish_results.py
    python scripts/publish_results.py results/board --into published/leaderboard

Given a results directory, it first packs that one's finished studies into the package.
"""

import argparse
from pathlib import Path

from tables import baselines, reproduction, vit

from tune_plasticity import analysis
from tune_plasticity.analysis.results import Results
from tune_plasticity.store import published
from tune_plasticity.store.directory import COLLECTIONS, PUBLISHED


def pack(results: Results, collection: str) -> None:
    """Each study that has new runs, unless it is unfinished or on other data. Refuses to lose a published run."""
    package = Results(collection)
    runs, before = results.runs(), package.runs()
    data = {record.setting: record.request.data.fingerprint for record in package.studies.values()}
    for name, record in results.studies.items():
        if data.get(record.setting) not in (None, record.request.data.fingerprint):
            print(f"{name} has other data than the published runs of its setting, and is left out.")
            continue
        own, earlier = (table[table["study"] == name] for table in (runs, before))
        if set(own["run_id"]) <= set(earlier["run_id"]):
            continue
        counts = results.counts(record.stages.values())
        if counts["done"] + counts["diverged"] < sum(counts.values()):
            print(f"{name} has unfinished runs, and is left out.")
            continue
        if not set(earlier["run_id"]) <= set(own["run_id"]):
            raise SystemExit(
                f"{name} lacks runs that are published. `merge {collection}` into its directory first."
            )
        archive = Path(str(published.folder_of(collection)), f"{name}.tar.xz")
        archive.write_bytes(published.pack(results.store, record, own["run_id"]))
    published.contents.cache_clear()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", nargs="?")
    parser.add_argument("--into", choices=COLLECTIONS, default=PUBLISHED)
    arguments = parser.parse_args()
    if arguments.results:
        pack(analysis.load(arguments.results), arguments.into)
    for page in (reproduction, baselines, vit):
        page.publish()


if __name__ == "__main__":
    main()
