"""The ways to run a computer: with constant inputs, under a protocol, or on a stream of inputs."""
