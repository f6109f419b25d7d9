"""The ways to run a computer: held still, driven by a protocol, or on a stream of inputs."""
