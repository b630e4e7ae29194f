# A scheduled job: how much later does a flight arrive if it leaves more than 15 minutes late?
# The scheduler adds --run-id; see docs/platforms/airflow.md.
input: demo:flights
derive:
  left_late: dep_delay > 15
exposure: left_late
outcome: arr_delay
covariates: [carrier, origin, month, hour, distance]
learner: glm
n: 10000
design: reuse  # the sampling rates of the last run in output; only the first run needs a pilot
output: results
