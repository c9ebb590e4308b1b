"""Physical data that both the models and the simulator need."""
