"""Selection, statistics, figures, the report and notebooks."""
