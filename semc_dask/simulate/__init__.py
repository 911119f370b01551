"""Made-up particles and their patterns."""
