"""Training a computer for signals: a filter bank (the `ear`), and a `network` of slow units."""
