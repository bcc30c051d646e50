"""Jobs, sensors and the runner behind `pvfleet run`."""
