"""All that a controller and its nodes share: messages, addresses and CURVE keys."""
