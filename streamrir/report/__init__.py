"""What the user is told: errors, events, findings, and their wording."""
