"""Where samples come from: tables of scenarios, and seeded streams of any noise."""
