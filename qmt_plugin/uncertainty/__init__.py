"""Values with their sources of error, and the allowances in error bars."""
