"""The parts of the HTML report: its verdicts, figures, theme cards and gene table."""
