"""How a derivative reaches through a simulator."""
