"""Other people's torch optimizers, presented as estimators."""
