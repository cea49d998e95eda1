"""airmean's version. The build reads it here, so a clone that is not installed knows it too."""

RELEASE = "0.1.0"
