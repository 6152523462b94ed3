"""The sections of the report. Each turns the findings into HTML, and computes nothing new."""
