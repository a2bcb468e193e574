"""Out-of-fold prediction of a target from covariates and Q. It takes arrays, and knows no study."""
