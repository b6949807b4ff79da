"""From the outcomes of randomised measurements to estimates."""
