"""Users' containers in, estimates out: the one place that knows names, times, trials and missing values."""
