"""How rows and labels are drawn. Every estimate, variance, plan and draw asks here."""
