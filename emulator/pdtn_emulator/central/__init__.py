"""What can be worked out without agents: routes, forecasts, and the verdict on what agents found."""
