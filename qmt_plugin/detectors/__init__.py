"""What each detector really measures, as the estimators need to know it."""
