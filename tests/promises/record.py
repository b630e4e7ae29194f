"""Stores a release's answers and tables, which later versions are compared with.

With release 0.2 installed, `python -m tests.promises.record FOLDER` makes the folder `release_0_2` again.
"""

import sys
import tempfile
from pathlib import Path

import pyarrow.parquet as pq

import survtmle_spark as survtmle
from tests.promises.cases import CASES_0_2, EFFECTS, RUNS_0_2, SAMPLE, wider_table


def record(folder):
    folder.mkdir(parents=True)
    table = wider_table()
    results = {case: survtmle.estimate(table, **each, run_id=case) for case, each in CASES_0_2.items()}
    with (
        tempfile.TemporaryDirectory() as scratch
    ):  # one file takes a tenth of the room of a file for each run
        for result in results.values():
            result.write(Path(scratch, "runs"))
        answers = pq.read_table(Path(scratch, "runs")).combine_chunks()
    pq.write_table(answers, folder / "answers.parquet", compression="zstd", compression_level=19)
    for format in ("parquet", "delta"):
        for case in RUNS_0_2:
            results[case].write(folder / format, format)
        survtmle.estimate(table, **EFFECTS, effects_output=folder / f"effects_{format}", format=format)
        survtmle.draw_sample(table, **SAMPLE, output=folder / f"sample_{format}", format=format)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
