"""What users read: the summary in a terminal and the HTML report. Both are made from results alone."""
