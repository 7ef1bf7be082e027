"""What a linear model without a penalty allows: a choice among optima, and standard errors."""
