"""The report's file: whether it can be written, and writing it in one step."""

from survtmle_spark.results.storage.single_files import SingleFile

REPORT = SingleFile(
    "report", "report", content="HTML", start=rb"(?i)<(!doctype )?html", example="report.html"
)
checked_path, replace_text = REPORT.checked_path, REPORT.write
