"""Where the inner draws of theta come from."""
