"""From readings to angles. Algorithm 2 is `trichotomy`. Each file registers its estimators by being here."""
