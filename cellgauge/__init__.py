"""Live state of charge, state of health and remaining life for lithium-ion cells."""
