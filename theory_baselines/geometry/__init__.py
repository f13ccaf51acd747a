"""The metric, one-forms and housekeeping rate, from densities or from samples."""
