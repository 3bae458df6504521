"""The public calls that say what given designs are worth."""
