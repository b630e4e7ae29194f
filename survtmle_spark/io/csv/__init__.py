"""The rules for CSV files that both engines share: encoding, dialect, header and structure."""
