"""One typed function for each command; `airmean` exports them."""
