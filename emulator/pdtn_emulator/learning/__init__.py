"""Links and honest forecasts, estimated from a trace."""
