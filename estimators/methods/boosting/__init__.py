"""Gradient-boosted trees (İpek and Yılmaz, 2021), trained by XGBoost and run by a compiled loop."""

from estimators.methods.boosting.method import Xgboost

__all__ = ["Xgboost"]
