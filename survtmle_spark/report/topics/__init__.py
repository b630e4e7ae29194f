"""The subjects of the summary and the report, with a file for each: its sentences, its tables and its plots.

To add one, write a file that defines a `TOPIC`, and list it here. The page shows the findings and then the
evidence, in these orders. The summary gives the evidence first.
"""

from survtmle_spark.report.topics import (
    cate,
    confounding,
    dose_response,
    estimates,
    event_study,
    experiment,
    history,
    instrument,
    models,
    overlap,
    record,
    sample,
    support,
    survival,
    table,
)

FINDINGS = (
    experiment.TOPIC,
    survival.TOPIC,
    event_study.TOPIC,
    estimates.TOPIC,
    instrument.TOPIC,
    dose_response.TOPIC,
    confounding.TOPIC,
    cate.TOPIC,
)
EVIDENCE = (
    table.TOPIC,
    sample.TOPIC,
    overlap.TOPIC,
    support.TOPIC,
    models.TOPIC,
    history.TOPIC,
    record.TOPIC,
)
