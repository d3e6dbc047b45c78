"""Trees, packing, compiling and branching: what every other part is built on."""
