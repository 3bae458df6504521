"""The host loop that goes on until a tolerance or a budget is reached."""
