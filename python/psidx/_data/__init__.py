"""Users' containers in, estimates out: the one place that knows names, trials and missing values."""
