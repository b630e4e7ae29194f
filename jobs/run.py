"""The job for spark-submit. It takes the arguments of `survtmle run`.

spark-submit jobs/run.py --config conf/flights.yaml --run-id 2026-12-21
"""

import sys

from survtmle_spark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
