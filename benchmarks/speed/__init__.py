"""Speed and memory of the estimators and the file commands, each beside its peer or its limit."""
