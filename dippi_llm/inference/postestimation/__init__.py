"""What follows from a fit: functions of it, predictions, ranks and the validation table."""
