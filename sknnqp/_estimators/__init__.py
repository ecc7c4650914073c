"""The scikit-learn estimators, one a file, and what they share."""
