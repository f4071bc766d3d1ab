"""What can be asked of any model's future: levers, scenarios, their impact and costs, and what money buys."""
