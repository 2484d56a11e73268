"""The paper's study: its runs, figures, claims and report."""
