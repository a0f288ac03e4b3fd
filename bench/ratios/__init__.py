"""Speed and count targets, one file a topic. A benchmark takes `quick` and yields figures and notes."""
