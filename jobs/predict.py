"""The scoring job for spark-submit. It takes the arguments of `survtmle predict`.

spark-submit jobs/predict.py --model model.json --input table:customers --id customer --output table:offers
"""

import sys

from survtmle_spark.cli import main

if __name__ == "__main__":
    main(["predict", *sys.argv[1:]])
